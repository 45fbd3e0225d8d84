import math
import socket

import numpy as np
import pytest

from loopwright.errors import JobError
from loopwright.hil import run_scenario
from support.scenarios import EXAMPLES, LOOP, PLANT, verdicts, write

STEP = "{ at = 10, setpoint = 60 }"


@pytest.fixture
def run(tmp_path):
    return lambda *parts, seed=0, **more: run_scenario(write(tmp_path, *parts, **more), seed=seed)


def at(trend, column, *times):
    return np.interp(times, trend.time, getattr(trend, column)).tolist()


def test_measures_agree_with_the_first_order_response(run):
    result = run(STEP, "{ from = 10, overshoot = 1, settling_time = 20, iae = 60, error = 11 }")
    assert [check.value for check in result.checks] == pytest.approx([0, 5 * math.log(20), 50, 10], rel=0.01, abs=0.01)


@pytest.mark.parametrize("target", [52, 48])
def test_overshoot_agrees_with_the_second_order_response_in_either_direction(run, target):
    loops = LOOP.replace("ti = 10", "ti = 5, b = 0")
    plants = "[plants.a]\ngain = 0.2\nden = [1, 0]\noutput = 30\npv = 50"  # a damping of 0.5
    result = run(f"{{ at = 10, setpoint = {target} }}", "{ from = 10, overshoot = 20 }", loops=loops, plants=plants)
    assert result.checks[0].value == pytest.approx(16.3, abs=0.3)


@pytest.mark.parametrize(
    ("passing", "failing"),
    [
        ("settling_time = 15.5", "settling_time = 14.5"),
        ("settling_time = 4, band = 5", "settling_time = 3, band = 5"),
        ("settling_time = 20, to = 40", "settling_time = 9, to = 20"),
        ("iae = 51", "iae = 49"),
        ("error = 10", "error = 9.9"),
        ("pv = [50, 60.1]", "pv = [50, 59.9]"),
        ("pv = [50, 70]", "pv = [50.1, 70]"),
        ("output = [34, 41]", "output = [34, 39]"),
        ("trips = false", "trips = true"),
    ],
)
def test_each_expectation_can_fail(run, passing, failing):
    result = run(STEP, f"{{ from = 10, {passing} }}, {{ from = 10, {failing} }}")
    assert verdicts(result) == [True, False]


def test_step_belongs_to_the_window_that_starts_with_it(run):
    result = run("{ at = 0.3, setpoint = 60 }", "{ to = 0.3, error = 0 }, { from = 0.3, to = 0.35, error = 9 }")
    assert [check.value for check in result.checks] == [0, 10]


def test_trip_must_have_the_cause_and_come_in_time(run):
    expect = [
        'from = 20, trips = "bad-reading", within = 5.1',
        "from = 20, trips = true",
        "to = 20, trips = false",
        'from = 20, trips = "bad-reading", within = 4',
        'from = 20, trips = "link"',
        "trips = false",
        "from = 50, trips = false",
        "from = 50, trips = true",
    ]
    result = run('{ at = 20, sensor = "nan" }', ", ".join(f"{{ {keys} }}" for keys in expect))
    assert verdicts(result) == [True] * 3 + [False] * 5
    assert "no good reading of the PV" in str(result)


def test_what_cannot_be_measured_fails(run):
    assert (
        verdicts(run("", "{ from = 1.01, to = 1.02, pv = [0, 99], output = [0, 99] }, { overshoot = 5 }"))
        == [False] * 3
    )
    runaway = run(STEP, "{ from = 90, pv = [-1e300, 1e300], iae = 1e300 }", plants="[plants.a]\nden = [0.01, -1]")
    assert verdicts(runaway) == [False, False]


def test_value_just_past_its_limit_is_not_shown_as_the_limit(run):
    assert run("{ at = 10, setpoint = 60.00002 }", "{ error = 10 }").checks[0].measured == "10.00002"


def test_run_repeats_to_the_bit_from_its_seed(run):
    timeline = (
        '{ at = 1, sensor = { fault = "spikes", size = 3, probability = 0.1 } }, '
        '{ at = 1, link = { fault = "lossy", probability = 0.1 } }'
    )
    first, again, other = (
        run(timeline, plants=PLANT + "noise = 0.2", seed=seed).trends["a"].output.tobytes() for seed in (1, 1, 2)
    )
    assert first == again != other


def test_ramps_are_straight_and_a_later_step_ends_them(run):
    timeline = (
        "{ at = 10, setpoint = 60, over = 20 }, { at = 40, setpoint = 40, over = 40 }, { at = 60, setpoint = 55 }"
    )
    result = run(timeline)
    assert at(result.trends["a"], "setpoint", 10, 15, 30, 35, 50, 70) == pytest.approx([50, 52.5, 60, 60, 55, 55])
    assert len(result.events) < 10


def test_manual_output_load_and_change_of_gain_reach_the_plant(run):
    timeline = (
        '{ at = 0, mode = "manual", output = 35 }, { at = 100, load = 5, over = 10 }, '
        "{ at = 200, plant = { gain = 1 } }"
    )
    trend = run(timeline, top="duration = 300").trends["a"]
    assert at(trend, "pv", 99, 110, 199, 299) == pytest.approx([60, 60 + 10 / math.e, 70, 60], abs=0.03)


def test_bounds_are_on_the_true_pv_when_the_sensor_drifts(run):
    result = run('{ at = 0, sensor = { fault = "drift", rate = 0.1 } }', "{ pv = [45, 55] }")
    assert not result.passed
    assert at(result.trends["a"], "reading", 90) == pytest.approx([50.5], abs=0.05)


def test_dead_actuator_trips_the_loop(run):
    timeline = '{ at = 0, actuator = { fault = "stuck", value = 20 } }'
    assert run(timeline, '{ trips = "no-response" }', top="duration = 200").passed


@pytest.mark.parametrize("bit", ["", ", bit = 15"])
def test_interlock_trips_and_is_acknowledged_only_once_it_has_cleared(run, bit):
    timeline = (
        '{ at = 10, interlock = "tripped" }, { at = 12, acknowledge = true }, '
        '{ at = 14, interlock = "ok" }, { at = 16, acknowledge = true }'
    )
    expect = '{ from = 10, trips = "interlock", within = 0.1 }, { from = 17, trips = false }'
    result = run(timeline, expect, loops=LOOP + f"interlock = {{ trip_when = false{bit} }}")
    assert verdicts(result) == [False, True, True]
    assert "the trip stays" in result.checks[0].measured


def test_feedforward_measures_the_load(run):
    parts = "{ at = 10, load = 10 }", "{ error = 0.01 }"
    assert run(*parts, loops=LOOP + "feedforward = { gain = -1 }").passed
    assert not run(*parts).passed


def test_remote_setpoint_and_mode_come_from_the_timeline(run):
    loops = LOOP.replace("setpoint = 50", "remote_setpoint = {}\nremote_mode = {}")
    timeline = STEP + ', { at = 70, mode = "manual" }, { at = 71, load = 5 }'
    trend = run(timeline, loops=loops).trends["a"]
    assert at(trend, "pv", 70, 81) == pytest.approx([60, 70 - 10 / math.e], abs=0.01)


def test_on_off_output_switches_the_plant_between_the_limits(run):
    pv = run(loops=LOOP.replace("safe = 0", "safe = 0, period = 1")).trends["a"].pv[-100:]
    assert (pv.mean(), np.ptp(pv)) == pytest.approx((50, 2 * 100 * 0.3 * 0.7 / 10), abs=0.3)


@pytest.mark.parametrize(
    ("start", "more", "cause"), [(99, "", "still running"), (0, "tune = { timeout = 5 }", "timeout")]
)
def test_tune_that_gives_no_gains_fails_the_scenario(run, start, more, cause):
    result = run(f"{{ at = {start}, tune = true }}", loops=LOOP + more)
    assert verdicts(result) == [False, True]
    assert cause in result.checks[0].measured


def test_configuration_gives_its_resolution_and_is_neither_opened_nor_changed(tmp_path, monkeypatch):
    config = tmp_path / "oven.toml"
    config.write_bytes(text := (EXAMPLES / "scenarios/rigs/oven.toml").read_bytes())
    monkeypatch.delattr(socket, "socket")
    path = write(
        tmp_path, "{ at = 5, gains = { kp = 1 } }", loops="", plants="[plants.oven]\nlag = 9\npv = 180\nnoise = 1"
    )
    reading = run_scenario(path, config=config).trends["oven"].reading
    assert reading == pytest.approx(reading.round(1))
    assert reading.std() > 0.5
    assert config.read_bytes() == text
    assert sorted(tmp_path.iterdir()) == [config, path]


def test_users_plant_that_raises_is_an_error_and_not_a_link_fault(run, tmp_path):
    (tmp_path / "p.py").write_text("class P:\n    pv = 50\n    def advance(self, u, span):\n        1 / (u < 5)")
    with pytest.raises(JobError, match=r"scenario\.toml: a plant failed: ZeroDivisionError"):
        run(STEP, '{ trips = "link" }', plants='[plants.a]\npython = "p.py:P"')


@pytest.mark.parametrize(("timeline", "setpoint"), [(STEP, 50), ("", 60)])
def test_pv_has_not_settled_while_the_loops_own_ramp_is_far_from_the_setpoint(run, timeline, setpoint):
    loops = LOOP.replace("setpoint = 50", f"setpoint = {setpoint}\nsetpoint_ramp = 0.001")
    result = run(timeline, "{ from = 10, settling_time = 20, band = 0.5 }, { error = 0.1 }", loops=loops)
    assert verdicts(result) == [False, True]
