import runpy

import pytest

from loopwright.hil import run_scenario
from support.scenarios import EXAMPLES

SCENARIOS = EXAMPLES / "scenarios"


def edited(tmp_path, name, old, new):
    text = (SCENARIOS / name).read_text("utf-8")
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new), "utf-8")
    return tmp_path / name


@pytest.mark.parametrize("path", sorted(SCENARIOS.glob("*.toml")), ids=lambda path: path.stem)
def test_example_passes_as_it_stands(path):
    result = run_scenario(path)
    assert result.passed, str(result)


@pytest.mark.parametrize(
    ("name", "good", "bad", "failing"),
    [
        ("mann_actuator_limit.toml", "1.078, ti = 2.034, td = 0.267", "1.631, ti = 2.361, td = 0.377", "output"),
        ("jasim_servo_and_load.toml", "b = 0.4711", "b = 1", "overshoot"),
        ("jasim_servo_and_load.toml", "kp = 1.5306", "kp = 6", "settling_time"),
        ("dalen_air_heater.toml", "kp = 1.17", "kp = -1.17", "iae"),
    ],
)
def test_bad_gains_make_an_example_fail(tmp_path, name, good, bad, failing):
    result = run_scenario(edited(tmp_path, name, good, bad))
    assert not result
    assert failing in [check.key for check in result.checks if not check.passed]


def test_air_heater_gives_the_continuous_loops_iae():
    servo, load, *_ = run_scenario(SCENARIOS / "dalen_air_heater.toml").checks
    assert (servo.value, load.value) == pytest.approx((13.50, 19.32), rel=0.005)


def test_example_suite_passes():
    suite = runpy.run_path(EXAMPLES / "pytest_suite/test_oven.py")
    suite["test_oven_survives_its_sensor_whatever_the_noise"](seed=2)
    suite["test_heater_is_off_for_good_after_the_last_trip"]()
