"""Scenarios in a pytest suite of your own: `pytest examples/pytest_suite`."""

from pathlib import Path

import pytest

from loopwright.hil import run_scenario

SCENARIOS = Path(__file__).parent.parent / "scenarios"


@pytest.mark.parametrize("seed", range(3))
def test_oven_survives_its_sensor_whatever_the_noise(seed):
    result = run_scenario(SCENARIOS / "sensor_failure.toml", seed=seed)
    assert result.passed, str(result)


def test_heater_is_off_for_good_after_the_last_trip():
    oven = run_scenario(SCENARIOS / "sensor_failure.toml").trends["oven"]
    assert oven.output[oven.time > 2700].max() == 0
