import math
import pickle
import statistics

import pytest

from loopwright_bridge import LinkError, Point
from loopwright_sim import LinearPlant, Process, Valve
from loopwright_sim.faults import Drift, Frozen, Spikes
from loopwright_sim.link import SimLink, channel_range


def static(**effects):
    return Process(LinearPlant([1], [1]), **effects)


def readings(process, outputs, span=1.0):
    return [process.write(u) or process.advance(span) or process.read() for u in outputs]


def test_noise_has_its_size_and_repeats_from_its_seed():
    first, again, other = (readings(static(noise=0.5, seed=seed), [0] * 4000) for seed in (1, 1, 2))
    assert first == again != other
    assert statistics.stdev(first) == pytest.approx(0.5, rel=0.05)


def test_readings_fall_on_the_nearest_step_of_the_resolution():
    assert readings(static(resolution=0.25), [0.1, 0.2, -0.4]) == [0, 0.25, -0.5]


def test_load_adds_to_the_input():
    process = Process(LinearPlant([2], [1]))
    process.load = 3
    assert readings(process, [1]) == [8]


def test_output_that_is_no_number_leaves_the_valve_where_it_is():
    assert readings(static(), [4, math.nan, math.inf]) == [4, 4, 4]


def test_sticking_valve_jumps_once_the_friction_is_beaten():
    assert readings(static(valve=Valve(stiction=2)), [1, 2, 3, 4, 6, 5, 3]) == [0, 0, 3, 3, 6, 6, 3]


def test_backlash_loses_its_play_at_each_reversal():
    assert readings(static(valve=Valve(backlash=2)), [1, 2, 5, 4, 3, 2]) == [0, 1, 4, 4, 4, 3]


def test_rate_limited_valve_passes_exactly_the_area_under_its_ramp():
    process = Process(LinearPlant([1], [1, 0]), valve=Valve(rate_limit=3, travel=(0, 10)))
    assert readings(process, [50] * 4) == pytest.approx([1.5, 6, 13.5, 40 - 10 * 10 / 3 / 2])
    assert (process.output, process.position) == (50, 10)


@pytest.mark.parametrize(
    ("characteristic", "middle"), [("linear", 12), ("equal-percentage", 4 + 16 / 8), ("quick-opening", 4 + 16 / 2**0.5)]
)
def test_characteristic_bends_the_flow_between_the_same_ends(characteristic, middle):
    valve = Valve(travel=(4, 20), characteristic=characteristic, rangeability=49)
    assert readings(static(valve=valve), [4, 12, 20, 30]) == pytest.approx([4, middle, 20, 20])


def test_sensor_lag_is_one_more_pole_and_leaves_the_true_pv_alone():
    lagging = Process(LinearPlant([1], [5, 1]), sensor_lag=2)
    assert readings(lagging, [1] * 20) == pytest.approx(readings(Process(LinearPlant([1], [10, 7, 1])), [1] * 20), 5e-3)
    assert lagging.plant.pv == pytest.approx(1 - math.exp(-4))


def test_plants_in_series_act_as_their_product():
    first = Process(LinearPlant([2], [3, 1], 0.4), downstream=Process(LinearPlant([4], [10, 1], 1)))
    series = [readings(first, [1]) and first.downstream.read() for _ in range(30)]
    assert series == pytest.approx(readings(Process(LinearPlant([8], [30, 13, 1], 1.4)), [1] * 30), abs=5e-3)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [(Frozen(), [2, 2, 2]), (Frozen(-9), [-9] * 3), (Frozen(math.nan), [math.nan] * 3), (Drift(0.5), [2.5, 4, 5.5])],
)
def test_sensor_fault_lasts_until_it_is_mended(fault, expected):
    process = static()
    readings(process, [1])
    process.fail_sensor(fault)
    assert readings(process, [2, 3, 4]) == pytest.approx(expected, nan_ok=True)
    process.fail_sensor(None)
    assert readings(process, [5]) == [5]


def test_spikes_go_both_ways_as_often_as_asked():
    process = static()
    process.fail_sensor(Spikes(7, 0.1))
    found = readings(process, [0] * 3000)
    assert set(found) == {-7, 0, 7}
    assert found.count(0) == pytest.approx(2700, abs=60)


@pytest.mark.parametrize(("position", "stuck"), [(None, 5), (0, 0)])
def test_stuck_actuator_ignores_the_output_until_released(position, stuck):
    process = static()
    process.write(5)
    process.stick(position)
    assert readings(process, [9]) == [stuck]
    process.release()
    assert process.position == 9


def test_running_process_can_be_sent_to_another_process():
    process = Process(LinearPlant([1], [1, 2, 1], 0.3), noise=0.1)
    readings(process, [1, 2])
    copy = pickle.loads(pickle.dumps(process))
    assert readings(copy, [3, 4]) == readings(process, [3, 4])


def test_link_follows_its_clock():
    times = iter([100, 101, 103])
    process = Process(LinearPlant([1], [1, 0]), downstream=Process(LinearPlant([1], [1, 0])))
    link = SimLink(process, lambda: next(times))
    link.write([Point(channel="output")], [2])
    link.write([Point(channel="load")], [1])
    channels = "pv", "output", "position", "load", "downstream.pv"
    assert link.read([Point(channel=name) for name in channels]) == pytest.approx([8, 2, 2, 1, 11])


def test_link_refuses_a_plant_that_is_not_there():
    with pytest.raises(LinkError, match=r"downstream\.pv"):
        SimLink(static()).read([Point(channel="downstream.pv")])


@pytest.mark.parametrize(
    ("channel", "writable"), [("pv", True), ("PV", False), ("a.pv", False), ("", False), ("downstream.output", True)]
)
def test_wrong_channel_is_refused(channel, writable):
    with pytest.raises(ValueError, match="output"):
        channel_range(channel, writable)
