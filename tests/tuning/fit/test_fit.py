import math

import numpy as np
import pytest
from scipy import signal

from loopwright import Model, TuningError
from loopwright.tuning.fit import fit
from loopwright.tuning.fit.noise import Noise, Whitener

FINE = 20  # steps of the reference simulation to a sample
MOVES = np.repeat([0.0, 1, -1, 0.5, -0.7, 1, 0], [20, 50, 45, 70, 30, 45, 40])


def respond(model, u, noise=0.0, seed=0):
    """By scipy, with a sample time of 1 and a delay of whole fine steps."""
    num, den, _ = signal.cont2discrete((model.num, model.den), 1 / FINE)
    held = np.append(np.zeros(round(model.delay * FINE)), np.repeat(u, FINE))
    y = signal.lfilter(num[0], den, held)[: len(u) * FINE : FINE]
    return y + np.random.default_rng(seed).normal(0, noise, len(u))


@pytest.mark.parametrize(
    ("model", "structure"),
    [
        (Model([-3], [25, 1], 6.35), "first order"),
        (Model([0.05], [1, 0], 4.5), "integrating"),
        (Model([2], [64, 5, 1], 2.2), "second order"),
        (Model([-20, 2], [200, 30, 1], 3), "second order with a zero"),
        (Model([0.05], [12, 1, 0], 2), "integrating with a lag"),
    ],
)
def test_the_evidence_picks_the_true_structure(model, structure):
    found = fit(1.0, MOVES, 70 + respond(model, MOVES, 0.01), before=0)
    assert found.candidates[0].structure == structure
    w = np.array([0.02, 0.1, 0.2])
    assert found.model.response(w) == pytest.approx(model.response(w), rel=0.02)
    assert found.rmse == pytest.approx(0.01, rel=0.15) and found.sign_evidence > 20


def test_the_standard_errors_match_the_scatter_from_run_to_run():
    model = Model([2], [25, 1], 6.35)
    fits = [fit(1.0, MOVES, respond(model, MOVES, 0.1, seed), at_rest=True, foptd_only=True) for seed in range(25)]
    for i, true in enumerate((2, 25, 6.35)):
        errors = [(found.parameters[i].value - true) / found.parameters[i].error for found in fits]
        assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_a_start_in_motion_is_fitted_with_the_plant():
    u = np.append(np.full(15, 3.0), 1 + MOVES)
    found = fit(1.0, 40 + u[25:], 20 + respond(Model([2], [40, 1], 3), u, 0.01)[25:])
    assert (found.foptd.gain, found.foptd.lag, found.foptd.delay) == pytest.approx((2, 40, 3), rel=0.02)
    assert found.holding_output(24) == pytest.approx(42, abs=0.05)


def test_an_integrator_that_was_not_in_balance_keeps_its_sign_and_shows_its_holding_output():
    found = fit(1.0, 40 + MOVES, respond(Model([0.05], [1, 0], 3), MOVES - 2, 0.01))
    assert (found.model.kind, found.model.gain) == ("integrating", pytest.approx(0.05, rel=0.02))
    assert found.holding_output(0) == pytest.approx(42, abs=0.05)


def test_a_step_at_the_first_sample_needs_the_output_before_it():
    u = np.ones(200)
    y = respond(Model([2], [30, 1], 8), u, 0.01)
    assert fit(1.0, u, y, before=0, at_rest=True).foptd.gain == pytest.approx(2, rel=0.01)
    with pytest.raises(TuningError, match="output never moves"):
        fit(1.0, u, y)


def test_spikes_and_gaps_do_not_move_the_fit():
    y = respond(Model([2], [25, 1], 6), MOVES, 0.01)
    y[[0, 50, 51, 170, 299]] += [5, -3, -3, 1, 4]
    y[100:130] = math.nan
    found = fit(1.0, MOVES, y)
    assert found.spikes == 5
    assert (found.foptd.gain, found.foptd.lag, found.foptd.delay) == pytest.approx((2, 25, 6), rel=0.01)


def test_a_long_record_is_averaged_down_without_shifting_the_delay():
    u = np.repeat(MOVES, 60)
    found = fit(0.01, u, respond(Model([2], [1500, 1], 200), u, 0.05), foptd_only=True)
    assert (found.foptd.lag, found.foptd.delay) == pytest.approx((15, 2), rel=0.01)
    assert len(found.fitted) == len(u)


def test_a_pv_that_ignores_the_output_gives_no_evidence_of_a_sign():
    assert fit(1.0, MOVES, np.random.default_rng(1).normal(size=len(MOVES)).cumsum()).sign_evidence < 5


@pytest.mark.parametrize(
    ("pv", "cause"), [(np.ones(300), "PV never moves"), (np.full(300, math.nan), "0 good readings")]
)
def test_an_empty_record_is_refused_with_the_cause(pv, cause):
    with pytest.raises(TuningError, match=cause):
        fit(1.0, MOVES, pv)


LONG = np.repeat(MOVES, 3)
SLOW = Model([2], [75, 1], 19)


def held(y, period):
    taken = np.ceil(np.floor(np.arange(len(y)) / period) * period - 1e-9).astype(int)
    return y[taken]


def damped(size, lag):
    noise = signal.lfilter([1], [1, -math.exp(-1 / lag)], np.random.default_rng(2).normal(size=len(LONG)))
    return size * noise / noise.std()


@pytest.mark.parametrize(
    ("spoil", "hold", "noise"),
    [
        (lambda y: held(y + damped(0.05, 0.01), 2), 2, 0.05),
        (lambda y: held(y + damped(0.05, 0.01), 7.5), 7.5, 0.05),
        (lambda y: held(np.round(y * 10) / 10, 10), 10, 0.029),
        (lambda y: np.round(y * 4) / 4, 0, 0.072),
        (lambda y: y + damped(0.1, 4), 0, 0.1),
        (lambda y: y + damped(0.02, 0.01) + 0.3 * np.sin(np.arange(len(y)) / 2.1), 0, 0.21),
    ],
    ids=["held twice", "held out of step", "held and coarse", "coarse", "damped", "waves"],
)
def test_noise_that_is_not_white_is_measured_and_not_taken_for_the_plant(spoil, hold, noise):
    found = fit(1.0, LONG, spoil(respond(SLOW, LONG)), before=0)
    w = np.array([0.01, 0.03, 0.08])
    assert found.model.response(w) == pytest.approx(SLOW.response(w), rel=0.1)
    assert found.hold == pytest.approx(hold, abs=0.1)
    assert (found.noise, found.rmse) == pytest.approx((noise, noise), rel=0.25)


def test_whitening_is_exact_for_coloured_and_wandering_noise_with_gaps():
    seen, noise = np.array([0, 1, 2, 5, 6, 10, 11, 12, 20]), Noise(wander=0.3, colour=5.0, memory=4.0)
    time = np.arange(21)
    covariance = np.eye(21) + 0.3 * np.minimum.outer(time, time) + 5 * np.exp(-abs(time[:, None] - time) / 4)
    whitening = Whitener(noise, seen)(np.eye(21))
    assert whitening.T @ covariance @ whitening == pytest.approx(np.eye(8), abs=1e-9)
