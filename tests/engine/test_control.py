import math
from itertools import pairwise

import pytest

from loopwright import Gains
from loopwright.engine.messages import State
from loopwright.engine.spec import Mode
from loopwright.errors import InputError, JobError
from support.bench import OUTPUT, PV, Bench, oven, oven_process, point
from support.cascade import Cascade


def test_a_loop_takes_over_from_the_output_it_finds_and_reaches_its_setpoint():
    bench = Bench(oven(setpoint=200.0, gains={"td": 3.0, "b": 0.5}))
    assert bench.run(600)[-1] == pytest.approx(200, abs=0.01)
    assert bench.plc.writes()[0] == pytest.approx(40)


def test_a_loop_without_integral_action_starts_without_a_bump_and_still_acts_on_its_first_error():
    bench = Bench(oven(setpoint=180.0, gains={"kp": 1.0, "ti": None}))
    assert bench.run(600)[-1] == pytest.approx(140 + 40 * 3 / (1 + 3), abs=0.01)
    assert bench.plc.writes()[:2] == pytest.approx([40, 42])


def test_without_gains_a_loop_holds_the_output_in_manual():
    bench = Bench(oven(gains=None, setpoint=200.0))
    bench.run(10)
    assert bench.loop.state is State.MANUAL and set(bench.plc.writes()) == {40}
    with pytest.raises(JobError, match="no gains"):
        bench.change(mode=Mode.AUTO)


def test_without_a_setpoint_a_loop_holds_the_pv_it_finds():
    bench = Bench(oven(setpoint=None))
    bench.process.load = 10
    assert bench.run(600)[-1] == pytest.approx(140, abs=0.01)


def test_values_are_scaled_both_ways_and_rounding_cannot_pass_a_limit():
    output = {"type": "int16", "raw": [0, 27648], "range": [0, 100], "limits": [0, 99.999]}
    bench = Bench(oven(pv={"scale": 0.1, "offset": -10.0}, output=output, gains=None))
    bench.plc.values.update({PV: 1500, OUTPUT: 13824})
    bench.run(1)
    assert (bench.loop.inputs.pv.value, bench.loop.output) == (140, 50)
    bench.change(output=99.999)
    bench.run(1)
    assert round(bench.output) == 27647


def test_changes_of_mode_and_gains_cause_no_bump():
    bench = Bench(oven(setpoint=160.0))
    bench.run(20)
    before = bench.output
    bench.change(mode=Mode.MANUAL)
    bench.run(5)
    assert bench.output == before
    bench.change(output=10.0)
    bench.run(50)
    bench.change(mode=Mode.AUTO)
    bench.run(1)
    assert bench.output == pytest.approx(10)
    bench.run(100)
    bench.plc.values[PV], before = bench.loop.inputs.pv.value, bench.output
    bench.change(gains=Gains(kp=9, ti=1e6, td=5, b=0.2))
    bench.run(1)
    assert bench.output == pytest.approx(before, abs=0.01)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"setpoint": 300.0}, InputError, "outside its limits, 5 to 250"),
        ({"setpoint": math.nan}, InputError, "finite"),
        ({"setpoint": 150.0, "mode": Mode.MANUAL, "output": -1.0}, InputError, "outside its limits, 0 to 100"),
        ({"setpoint": 150.0, "output": 20.0}, JobError, "only in manual"),
    ],
)
def test_a_refused_command_changes_nothing(change, error, message):
    bench = Bench()
    bench.run(2)
    before = bench.loop.status
    with pytest.raises(error, match=message):
        bench.change(**change)
    assert bench.loop.status == before


def test_a_ramp_leads_the_setpoint_from_the_pv_to_its_target():
    bench = Bench(oven(setpoint=150.0, setpoint_ramp=2.0))
    bench.run(7)
    bench.change(setpoint=145.0)
    bench.run(4)
    assert [sample[3] for sample in bench.engine.samples] == [140, 142, 144, 146, 148, 150, 150, 148, 146, 145, 145]


def test_the_rate_limit_holds_in_auto_and_in_manual_but_not_for_a_trip():
    bench = Bench(oven(output={"rate_limit": 0.5}))
    bench.run(1)
    bench.change(setpoint=200.0)
    bench.run(4)
    bench.change(mode=Mode.MANUAL, output=90.0)
    bench.run(4)
    assert bench.plc.writes() == pytest.approx([40 + 0.5 * k for k in range(9)])
    bench.plc.values[PV] = 300.0
    bench.run(3)
    assert bench.output == 0


def test_the_pv_filter_quiets_the_output():
    def roughness(time_constant):
        bench = Bench(oven(pv={"filter": time_constant}), process=oven_process(noise=0.5))
        bench.run(300)
        outputs = bench.plc.writes()
        return sum(abs(b - a) for a, b in pairwise(outputs))

    assert roughness(5.0) < roughness(0.0) / 4


def test_feedforward_cancels_a_measured_load_and_causes_no_bump_at_the_start():
    bench = Bench(oven(feedforward=point(2, "input", gain=-0.5)))
    bench.plc.values["input", 2] = 30.0
    bench.run(10)
    bench.plc.values["input", 2], bench.process.load = 50.0, 10
    assert bench.run(200) == pytest.approx([140] * 200)


def test_the_position_read_back_keeps_a_stuck_valve_from_winding_the_loop_up():
    bench = Bench(oven(setpoint=145.0, position=point(2, "input")), drive=lambda _: 40.0)
    bench.plc.values["input", 2] = 40.0
    bench.run(150)
    assert 52 < bench.output < 40 + 5 + 1.5 * 5 * (1 + 1 / 40)  # position, tolerance, P and a step of I


def test_a_position_that_is_slightly_off_leaves_no_error():
    bench = Bench(oven(setpoint=145.0, position=point(2, "input")))
    bench.plc.values["input", 2] = lambda: bench.output - 3
    assert bench.run(600)[-1] == pytest.approx(145, abs=0.01)


@pytest.mark.long
def test_an_on_off_output_holds_the_setpoint_with_pulses_of_at_least_their_minimum():
    output = {"table": "coil", "type": None, "period": 5.0, "min_on": 1.0, "min_off": 1.0}
    bench = Bench(oven(sample_time=0.25, output=output), drive=lambda values: 100 * values["coil", 0], step=0.25)
    settled = bench.run(900)[-400:]
    assert sum(settled) / 400 == pytest.approx(140, abs=0.3)
    pattern = "".join(f"{value:.0f}" for value in bench.plc.writes(("coil", 0))).strip("0")
    assert min(len(run) for run in pattern.split("0")[:-1] if run) >= 4
    assert min(len(run) for run in pattern.split("1") if run) >= 4


def test_setpoint_and_mode_follow_their_registers():
    bench = Bench(oven(setpoint=None, remote_setpoint=point(4), remote_mode=point(3, "coil")))
    bench.plc.values["holding", 4] = 170.0
    bench.run(5)
    assert bench.loop.state is State.MANUAL and bench.output == 40
    bench.plc.values["coil", 3] = 1
    assert bench.run(600)[-1] == pytest.approx(170, abs=0.01)
    assert bench.plc.writes(since=5)[0] == pytest.approx(40)
    for change in ({"setpoint": 100.0}, {"mode": Mode.MANUAL}):
        with pytest.raises(InputError, match="change it on the device"):
            bench.change(**change)


def test_a_cascade_starts_without_a_bump_and_its_inner_loop_takes_a_supply_drop():
    bench = Cascade(setpoint=150.0)
    assert bench.run(600)[-1] == pytest.approx(150, abs=0.01)
    assert bench.plc.writes()[:2] == pytest.approx([40, 40])
    bench.supply = 0.7
    assert min(bench.run(200)) > 149
    with pytest.raises(InputError, match="put oven in manual"):
        bench.change("flow", setpoint=10.0)


def test_the_outer_loop_tracks_an_inner_loop_in_manual_and_returns_without_a_bump():
    bench = Cascade()
    bench.run(10)
    bench.change("flow", mode=Mode.MANUAL, output=25.0)
    bench.run(300)
    assert bench.loop.state is State.TRACKING and bench.loop.output == pytest.approx(25)
    bench.change("flow", mode=Mode.AUTO)
    bench.run(1)
    assert bench.plc.writes()[-2:] == pytest.approx([25, 25])
    assert bench.run(600)[-1] == pytest.approx(140, abs=0.01)


def test_the_outer_loop_does_not_wind_up_against_a_saturated_inner_loop():
    bench = Cascade(safety={"no_response": "alarm"}, inner={"safety": {"no_response": "alarm"}})
    bench.supply = 0.37
    bench.run(900)
    assert bench.inner.output == 100
    assert bench.loop.output == pytest.approx(40 + 1.5 * 9 * (1 + 1 / 40), abs=0.1)  # the load, P and a step of I


def test_a_tripped_outer_loop_gives_the_inner_loop_its_safe_setpoint():
    bench = Cascade()
    bench.run(5)
    bench.plc.values[PV] = math.nan
    bench.run(30)
    assert bench.loop.state is State.TRIPPED and bench.flow == pytest.approx(10, abs=0.01)
