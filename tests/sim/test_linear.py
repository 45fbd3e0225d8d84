import math
import random
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal, special

from loopwright_sim import LinearPlant

PLANTS = {
    "first order": ([2], [5, 1]),
    "integrator": ([0.5], [1, 0]),
    "double integrator": ([1], [1, 0, 0]),
    "resonant": ([1], [1, 0.1, 4]),
    "inverse response": ([-2, 1], [1, 3, 3, 1]),
    "biproper": ([3, 1], [2, 1]),
    "unstable": ([1], [4, -1]),
}


def step_response(num, den, t):
    a, b, c, d = signal.tf2ss(num, den)
    held = linalg.expm(np.block([[a, b], [np.zeros((1, len(a) + 1))]]) * t)[:-1, -1]
    return (c @ held + d).item() if t > 0 else 0.0


def drive(plant, inputs, span):
    return [plant.advance(u, span) or plant.pv for u in inputs]


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("delay", [0, 0.013, 1.37])
def test_uneven_spans_give_the_sum_of_delayed_step_responses(name, delay):
    draw = random.Random(1)
    plant, steps, now, before = LinearPlant(*PLANTS[name], delay, output=30, pv=70), [], 0.0, 30
    for _ in range(15):
        u, span = draw.uniform(20, 40), draw.choice([0.01, 0.3, 3]) * draw.random()
        steps.append((now, u - before))
        plant.advance(u, span)
        now, before = now + span, u
        exact = 70 + sum(size * step_response(*PLANTS[name], now - at - delay) for at, size in steps)
        assert plant.pv == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("lag", [1e-9, 1e-3, 1, 1e4, 1e9])
@pytest.mark.parametrize("order", [1, 2, 8, 20])
def test_equal_lags_are_exact_at_any_time_scale(lag, order):
    plant = LinearPlant([1], (np.poly1d([lag, 1]) ** order).coeffs, 0.25 * lag)
    exact = special.gammainc(order, np.arange(1, 101) * 0.5 - 0.25)
    assert drive(plant, [1] * 100, 0.5 * lag) == pytest.approx(exact, abs=1e-10)


def test_slow_pole_keeps_its_digits_beside_a_fast_one():
    plant = LinearPlant([1], np.polymul([1e6, 1], [1e-6, 1]))
    plant.advance(1, 1e6)
    assert plant.pv == pytest.approx(1 - math.exp(-1), rel=1e-10)


def test_one_enormous_span_reaches_the_steady_state():
    plant = LinearPlant([3], [1, 3, 3, 1], 2)
    plant.advance(1, 1e15)
    assert plant.pv == pytest.approx(3, rel=1e-12)


@settings(max_examples=40)
@given(samples=st.integers(0, 30), dt=st.sampled_from([0.001, 0.1, 0.3, 7]))
def test_pure_delay_of_whole_samples_is_not_off_by_one(samples, dt):
    plant = LinearPlant([2], [1], round(samples * dt, 9))
    assert drive(plant, range(1, 41), dt) == [0] * samples + [2 * k for k in range(1, 41 - samples)]


def test_memory_is_bounded_when_no_span_repeats():
    plant, draw = LinearPlant([1], [1, 2, 1], 1e6), random.Random(0)
    tracemalloc.start()
    for _ in range(2000):
        plant.advance(1, draw.random())
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 100_000


def test_unstable_plant_runs_off_without_an_exception():
    assert not math.isfinite(drive(LinearPlant([1], [1, -1]), [1] * 3, 1000)[-1])


def test_change_of_lags_leaves_a_settled_plant_settled():
    plant = LinearPlant([2], [6, 5, 1], 1, output=10, pv=50)
    plant.advance(15, 1000)
    plant.change([4, 2], [100, 80, 17, 1], 3)
    assert drive(plant, [15] * 20, 1) == pytest.approx([60] * 20)


def test_change_of_gain_moves_the_pv_at_the_pace_of_the_lag():
    plant = LinearPlant([2], [5, 1])
    plant.advance(1, 1000)
    plant.change([3], [5, 1])
    plant.advance(1, 5)
    assert plant.pv == pytest.approx(3 - math.exp(-1))


def test_change_to_the_same_dynamics_changes_nothing():
    changed, kept = (LinearPlant([-2, 1], [8, 12, 6, 1], 0.7) for _ in range(2))
    for plant in changed, kept:
        drive(plant, [1, 3, 2], 0.5)
    changed.change([-2, 1], [8, 12, 6, 1], 0.7)
    assert drive(changed, [0] * 9, 0.5) == pytest.approx(drive(kept, [0] * 9, 0.5))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 0, 0], [1, 1]), "improper"),
        (([1], [0]), "den needs"),
        (([], [1]), "num needs"),
        (([math.nan], [1]), "num needs"),
        (([1], [1] * 40), "over the limit"),
        (([1], [1e-300, 1e300]), "too far apart"),
        (([1], [1], -1), "delay"),
        (([1], [1], math.inf), "delay"),
    ],
)
def test_impossible_plant_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        LinearPlant(*arguments)


@pytest.mark.parametrize("span", [-1, math.nan])
def test_time_does_not_run_backwards(span):
    with pytest.raises(ValueError, match="cannot advance"):
        LinearPlant([1], [1, 1]).advance(0, span)
