import math
from statistics import fmean

import pytest

from loopwright.config.schema import Config
from loopwright.engine.messages import AbortTune, StartTune, State
from loopwright.engine.spec import Cause, Mode
from loopwright.engine.usage import safe_values
from loopwright.service.tuning import gains_from
from loopwright_sim import LinearPlant, Process
from support.bench import OUTPUT, Bench, config, oven, point

COOLER = "holding", 2


def chamber(strength=-3.0, noise=0.0, found=0.0, second=(), **changes):
    """At rest at 140 with `found` on the heater."""
    loop = oven(second_output=point(2, limits=[0, 100], safe=0, unit="%") | dict(second), **changes)
    process = Process(LinearPlant([1.0], [300, 65, 1], 2, output=found, pv=140), output=found, noise=noise)
    return Bench(loop, process=process, drive=lambda values: values[OUTPUT] + strength * values[COOLER])


def levels(bench):
    return bench.plc.values[OUTPUT], bench.plc.values[COOLER]


@pytest.mark.parametrize(
    ("second", "demand", "expected"),
    [
        ({}, 30, (30, 0)),
        ({}, -100, (0, 100)),
        ({"gap": 20}, 9, (0, 0)),
        ({"gap": 20}, -55, (0, 50)),
        ({"overlap": 20}, 1, (10, 9 / 1.1)),
        ({"limits": [4, 20], "safe": 4}, -25, (0, 8)),
        ({"direction": "same"}, 150, (100, 50)),
        ({"direction": "same", "gap": 20}, 45, (50, 0)),
        ({"direction": "same", "overlap": 20}, 101, (101 / 1.1, 10)),
    ],
)
def test_the_demand_is_shared_and_found_again_at_a_restart(second, demand, expected):
    bench = chamber(second=second)
    bench.run(2)
    bench.change(mode=Mode.MANUAL, output=float(demand))
    bench.run(1)
    assert levels(bench) == pytest.approx(expected) == bench.loop.structures.levels
    again = chamber(second=second, restart="manual")
    again.plc.values.update({OUTPUT: expected[0], COOLER: expected[1]})
    again.run(3)
    assert levels(again) == pytest.approx(expected) and again.loop.status.confirmed


def test_on_a_trip_each_output_goes_to_its_own_safe_value_and_stays_there_in_manual():
    bench = chamber(second={"safe": 60}, output={"safe": 10}, found=40.0, interlock=point(1, "coil", trip_when=True))
    bench.run(5)
    bench.plc.values["coil", 1] = 1.0
    bench.run(1)
    assert levels(bench) == (10, 60) and "goes to 10 %, and the second output to 60 %" in bench.events("trip")[0].text
    bench.plc.values["coil", 1] = 0.0
    bench.run(1)
    bench.change(acknowledge=True, mode=Mode.MANUAL)
    bench.run(3)
    assert levels(bench) == (10, 60) and bench.loop.state is State.MANUAL


def test_a_stop_and_a_devices_own_watchdog_get_both_safe_values():
    bench = chamber(second={"safe": 60}, found=40.0)
    bench.run(5)
    assert bench.engine.scanners["plc"].finish({"oven": bench.loop.fallback}, 5.0) == {} and levels(bench) == (0, 60)
    assert list(safe_values("plc", [bench.loop.spec]).values()) == [0, 60]


def test_a_second_output_that_cannot_be_written_trips_the_loop():
    bench = chamber(found=40.0)
    bench.run(5)
    bench.plc.refused.add(COOLER)
    bench.run(7)
    assert bench.loop.trip.cause is Cause.LINK and bench.output == 0 and not bench.loop.status.confirmed


def test_each_side_has_its_own_gains_so_both_answer_alike():
    def step(way, **changes):
        bench = chamber(gains={"kp": 4, "ti": 40, "b": 0.6}, **changes)
        bench.run(30)
        bench.change(setpoint=140.0 + way)
        return [(pv - 140) / way for pv in bench.run(300)]

    assert step(-10, second={"gains": {"kp": -4 / 3, "ti": 40, "b": 0.6}}) == pytest.approx(step(10), abs=1e-9)
    assert step(-10) != pytest.approx(step(10), abs=0.1)


def test_noise_at_the_edge_leaves_no_offset():
    bench = chamber(noise=0.3, gains={"kp": 4, "ti": 40, "td": 3}, second={"gains": {"kp": 1, "ti": 60, "b": 0.2}})
    pvs = bench.run(4000)
    assert fmean(pvs[1000:]) == pytest.approx(140, abs=0.03)
    assert not any(heat and cool for heat, cool in zip(bench.plc.writes(), bench.plc.writes(COOLER), strict=True))


def test_long_full_cooling_does_not_wind_up():
    bench = chamber(
        strength=-0.3,
        gains={"kp": 4, "ti": 40},
        second={"gains": {"kp": 12, "ti": 40}},
        safety={"no_response": "alarm"},
    )
    bench.run(30)
    bench.change(setpoint=60.0)
    bench.run(3000)
    bench.change(setpoint=140.0)
    bench.run(1)
    assert levels(bench)[0] > 0 == levels(bench)[1]


def test_an_on_off_heater_ends_its_pulse_when_the_cooling_begins():
    bench = chamber(output=point(0, "coil", period=20) | {"type": None})
    bench.run(2)
    bench.change(mode=Mode.MANUAL, output=90.0)
    bench.run(22)
    assert bench.plc.values["coil", 0] == 1
    bench.change(output=-20.0)
    bench.run(1)
    assert (bench.plc.values["coil", 0], bench.plc.values[COOLER]) == (0, 20)


def tuned(bench, setpoint=None):
    bench.run(2)
    bench.engine.command(StartTune("oven", None if setpoint else 10.0, setpoint))
    bench.run_until(lambda: bench.loop.state is not State.TUNING, 20_000)
    return bench.events("tune")[-1].record


@pytest.mark.long
@pytest.mark.parametrize(
    ("strength", "found", "setpoint", "second"),
    [(-3, 40.0, None, {}), (-0.5, 0.0, 120.0, {"gap": 2}), (2, 50.0, None, {"direction": "same"})],
)
def test_a_tune_finds_both_sides(strength, found, setpoint, second):
    bench = chamber(strength, 0.02, found, second, gains=None)
    result = gains_from(bench.loop.spec, tuned(bench, setpoint), "robust", {}, None)
    assert result.ku / result.second.ku == pytest.approx(abs(strength), rel=0.12)
    assert levels(bench) == (found, 0)


def test_a_tune_that_is_aborted_on_the_second_side_lets_go_of_the_first():
    bench = chamber(noise=0.02, found=40.0, gains=None)
    bench.run(2)
    bench.engine.command(StartTune("oven", 10.0))
    bench.run_until(lambda: bench.plc.values[COOLER] > 0, 5000)
    assert bench.output > 40 and "second output" in bench.loop.test.phase
    bench.engine.command(AbortTune("oven", "enough"))
    bench.run(1)
    assert levels(bench) == (40, 0) and bench.events("tune")[-1].record.failure == "on the second output, enough"


def test_an_outer_loop_does_not_wind_up_on_either_side():
    inner = oven(setpoint=None, second_output=point(2, limits=[0, 100], safe=0), safety={"no_response": "alarm"})
    outer = oven(setpoint=20.0, pv=point(2, "input"), safety={"no_response": "alarm"})
    outer["output"] = {"loop": "inner", "limits": [5, 250], "safe": 20}
    outer["gains"] = {"kp": 0.1, "ti": 5}
    data = config({"inner": inner, "outer": outer})
    assert Config.model_validate(data).spec.loops["inner"].output_limits == (-100, 100)
    bench = Bench(data=data, drive=lambda _: 40.0)
    bench.plc.values["input", 2] = 30.0
    bench.run(3000)
    assert levels(bench) == (0, 100) and bench.engine.loops["outer"].output > 100
    assert not math.isnan(bench.engine.loops["outer"].status.applied)


def test_safe_values_that_no_demand_gives_are_added_up_for_the_way_back():
    bench = chamber(2.0, second={"direction": "same", "safe": 20})
    bench.plc.values[COOLER] = 20.0
    bench.run(1)
    assert levels(bench) == (0, 20)
    bench.run_until(lambda: levels(bench) != (0, 20), 30)
    assert levels(bench) == pytest.approx((20, 0), abs=1.5)


def test_an_aborted_tune_leaves_both_outputs_off_despite_an_overlap():
    bench = chamber(second={"overlap": 20}, gains=None)
    bench.run(2)
    bench.engine.command(StartTune("oven", 10.0))
    bench.run(30)
    bench.engine.command(AbortTune("oven", "enough"))
    bench.run(2)
    assert levels(bench) == (0, 0)
