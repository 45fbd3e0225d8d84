import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from loopwright.config.plant import PlantConfig


def build(**keys):
    return PlantConfig.model_validate(keys).build()


def response(process, u, span, count):
    process.write(u)
    return [process.advance(span) or process.read() for _ in range(count)]


def solved(slope, start, span, count):
    times = span * np.arange(1, count + 1)
    return solve_ivp(slope, (0, times[-1]), [start], t_eval=times, rtol=1e-9, atol=1e-9).y[0]


@pytest.mark.parametrize("span", [0.7, 60])
def test_oven_follows_its_heat_balance(span):
    def slope(t, temperature):
        heat = 1600 * -math.expm1(-max(t - 5, 0) / 20)
        radiated = 5.670374419e-8 * 0.085 * ((temperature + 273.15) ** 4 - 293.15**4)
        return (heat - 3 * (temperature - 20) - radiated) / 3000

    assert response(build(oven={}), 80, span, 40) == pytest.approx(solved(slope, 20, span, 40), abs=0.01)


def test_hot_oven_has_less_gain_than_a_cool_one():
    pv = [build(oven={}, output=u).read() for u in (0, 10, 90, 100)]
    assert pv[3] - pv[2] < (pv[1] - pv[0]) / 2


@pytest.mark.parametrize(("start", "span"), [(0, 3), (1.9, 40)])
def test_tank_follows_its_mass_balance(start, span):
    exact = solved(lambda t, level: (0.0016 - 0.002 * np.sqrt(level)) / 0.1, start, span, 30)
    assert response(build(tank={}, pv=start), 40, span, 30) == pytest.approx(exact, abs=1e-3)


def test_tank_runs_dry_at_torricellis_time_and_spills_at_its_height():
    tank = build(tank={}, pv=1)
    assert response(tank, 0, 25, 5) == pytest.approx([0.5625, 0.25, 0.0625, 0, 0])
    assert response(tank, 100, 1000, 1) == [2]


@pytest.mark.parametrize("flow", [0.25, 1])
def test_heat_exchanger_gain_lag_and_delay_follow_a_change_of_flow(flow):
    before = PlantConfig.model_validate({"heat_exchanger": {}})
    process = before.build()
    response(process, 0, 1, 5)
    before.changed({"heat_exchanger": {"flow": flow}}).apply(process, before)
    exact = [15 - 62_500 / (4180 * flow) * math.expm1(-max(t * flow - 4, 0) / 10) for t in range(1, 61)]
    assert response(process, 50, 1, 60) == pytest.approx(exact)


@pytest.mark.parametrize("kind", ["oven", "tank", "heat_exchanger"])
def test_plant_starts_in_balance_and_settles_over_any_span(kind):
    process = build(**{kind: {}}, output=40)
    assert response(process, 40, 10, 3) == pytest.approx([build(**{kind: {}}, output=40).read()] * 3)
    assert response(process, 60, 1e5, 1) == pytest.approx([build(**{kind: {}}, output=60).read()])
