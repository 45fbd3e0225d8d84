"""Margins, ultimate points and responses, against python-control, closed forms and the running controller."""

import math

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright import PID, Gains, Model, TuningError
from loopwright.control.shaping import LowPass
from loopwright.tuning.analysis.margins import margins, ultimate_point
from loopwright.tuning.analysis.responses import loop_response, plant_response
from loopwright.tuning.models.plant import Conditions
from loopwright_sim import LinearPlant

LOOPS = {
    "lag": (Model([2], [10, 1], 1), Gains(2, 6, b=0.6)),
    "negative gain": (Model([-3], [20, 12, 1], 2), Gains(-0.8, 9, 1.5, b=0.7, c=0.4)),
    "integrating": (Model([0.5], [2, 1, 0], 0.6), Gains(0.5, 14)),
    "underdamped": (Model([1], [1, 0.6, 1], 0.4), Gains(0.3, 1.1, 1.0)),
    "inverse response": (Model([-1, 1], [1, 3, 3, 1]), Gains(0.4, 2)),
    "no delay": (Model([1], [1, 3, 3, 1]), Gains(2, 2.2, 0.8)),
    "long delay": (Model([1], [1, 2, 1], 5), Gains(0.25, 2.6)),
}
each_loop = pytest.mark.parametrize(("model", "gains"), LOOPS.values(), ids=LOOPS)


def continuous(model, gains):
    """The plant with a tenth-order Padé delay, and the controller from the PV and from the setpoint."""
    s = control.tf("s")
    plant = control.tf(model.num, model.den) * control.tf(*control.pade(model.delay, 10))
    slope = gains.td * s / (gains.td / 10 * s + 1)
    return plant, *(gains.kp * (b + 1 / (gains.ti * s) + c * slope) for b, c in ((1, 1), (gains.b, gains.c)))


def sampled(model, gains, dt):
    z = control.tf([1, 0], [1], dt)
    plant = control.ss(control.c2d(control.tf(model.num, model.den), dt) / z ** round(model.delay / dt))
    back = (z - 1) / (z * dt)
    terms = 1 + dt / (2 * gains.ti) * (z + 1) / (z - 1) + gains.td * back / (1 + gains.td / 10 * back)
    return plant * control.ss(control.minreal(gains.kp * terms, verbose=False))


def assert_margins(found, loop, w):
    response = loop.frequency_response(w)
    gm, pm, _, _, crossover, _ = control.stability_margins(response)
    curve = response.frdata.ravel()
    assert found.stable
    assert (found.gm, found.pm, found.dm) == pytest.approx((gm, pm, math.radians(pm) / crossover), rel=2e-3)
    assert found.ms == pytest.approx(max(1 / abs(1 + curve)), rel=2e-3)
    assert found.mt == pytest.approx(max(abs(curve / (1 + curve))), rel=2e-3)


@each_loop
def test_continuous_margins_agree_with_python_control(model, gains):
    plant, feedback, _ = continuous(model, gains)
    assert_margins(margins(model, gains), plant * feedback, np.geomspace(1e-3, 10, 700))


@each_loop
def test_sampled_margins_agree_with_python_control(model, gains):
    assert_margins(margins(model, gains, 0.2), sampled(model, gains, 0.2), np.geomspace(1e-3, 10, 700))


@each_loop
@pytest.mark.parametrize("step", ["setpoint", "load"])
def test_indices_agree_with_python_control(model, gains, step):
    plant, feedback, forward = continuous(model, gains)
    time = np.linspace(0, 120, 3001)
    if step == "load":
        error = control.step_response(control.feedback(plant, feedback), time).outputs
    else:
        shaped = control.feedback(plant * feedback) * control.minreal(forward / feedback, verbose=False)
        pv = control.step_response(shaped, time).outputs
        error = 1 - pv
    found = loop_response(model, gains, horizon=120, **{step: 1.0}).indices()
    expected = [sum(f[1:] + f[:-1]) * time[1] / 2 for f in (abs(error), time * abs(error), error**2, time * error**2)]
    assert [found.iae, found.itae, found.ise, found.itse] == pytest.approx(expected, rel=0.01)
    if step == "setpoint":
        info = control.step_info(pv, time, yfinal=1.0, SettlingTimeThreshold=0.05)
        assert found.overshoot == pytest.approx(info["Overshoot"] / 100, abs=0.004)
        assert found.settling_time == pytest.approx(info["SettlingTime"], rel=0.02)


@settings(max_examples=40)
@given(st.sampled_from(list(LOOPS.values())), st.floats(-3, 4), st.floats(-2, 1), st.sampled_from([1, 1, 1, -1]))
def test_stability_agrees_with_the_closed_loop_poles(loop, log_gain, log_ti, sign):
    model, gains = loop
    gains = Gains(sign * gains.kp * math.exp(log_gain), gains.ti * math.exp(log_ti), gains.td)
    radius = max(abs(control.feedback(sampled(model, gains, 0.2)).poles()))
    if abs(radius - 1) > 1e-6:
        assert margins(model, gains, 0.2).stable == (radius < 1)


@pytest.mark.parametrize(("kp", "stable"), [(0.5, False), (3, True), (20, False), (-3, False)])
def test_an_unstable_plant_needs_enough_gain_but_not_too_much(kp, stable):
    assert margins(Model([1], [1, -1], 0.1), Gains(kp, 5)).stable == stable


@pytest.mark.parametrize("model", [Model([2], [3, 1], 0.73), Model([-1], [1, 0]), Model([1, 1], [3, 1], 0.5)])
@pytest.mark.parametrize("share", [0.98, 1.02])
def test_the_running_controller_goes_unstable_at_the_gain_margin(model, share):
    dt, gains = 0.25, Gains(math.copysign(0.3, model.gain), 6, 0.2)
    kp = gains.kp * share * margins(model, gains, dt, pv_filter=0.4).gm
    pid, smooth, plant = PID(Gains(kp, 6, 0.2), dt), LowPass(0.4), LinearPlant(model.num, model.den, model.delay)
    errors = []
    for _ in range(1200):
        errors.append(abs(1 - plant.pv))
        plant.advance(pid.step(1.0, smooth.step(plant.pv, dt)), dt)
    assert (max(errors[-300:]) > max(errors[300:600])) == (share > 1)


@each_loop
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_margins_do_not_depend_on_the_unit_of_time(model, gains, unit):
    num, den = ([a * unit**power for power, a in enumerate(p[::-1])][::-1] for p in (model.num, model.den))
    scaled = margins(
        Model(num, den, model.delay * unit), Gains(gains.kp, gains.ti * unit, gains.td * unit), 0.07 * unit
    )
    plain = margins(model, gains, 0.07)
    assert (scaled.ms, scaled.gm, scaled.dm / unit) == pytest.approx((plain.ms, plain.gm, plain.dm), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "dt", "expected"),
    [
        (Model([1], [1, 3, 3, 1]), None, (8, 2 * math.pi / math.sqrt(3))),
        (Model([-2], [1, 0], 3), None, (-math.pi / 12, 12)),
        (Model([4], [1], 5), None, (0.25, 10)),
        (Model([1], [1, 0]), 0.1, (20, 0.2)),
        (Model([1], [1e6, 1], 1), 1e-6, (1e6 * math.pi / 2, 4)),
    ],
)
def test_ultimate_points_in_closed_form(model, dt, expected):
    assert ultimate_point(model, dt) == pytest.approx(expected, rel=1e-5)


def test_a_plant_without_an_ultimate_point_asks_for_the_sample_time():
    with pytest.raises(TuningError, match="--dt"):
        ultimate_point(Model([1], [1, 2, 1]))


def test_a_fractional_delay_is_exact():
    time = np.arange(30) * 0.4
    expected = 2 * -np.expm1(-np.maximum(time - 1.3, 0) / 3)
    assert plant_response(Model([2], [3, 1], 1.3), 0.4, 30) == pytest.approx(expected)


def test_limits_bound_the_output_and_slow_the_response():
    model, gains = LOOPS["lag"]
    free = loop_response(model, gains, setpoint=10).indices()
    held = loop_response(model, gains, Conditions(output=93, output_limits=(0, 100)), setpoint=10).indices()
    assert held.peak_output == pytest.approx(7)
    assert free.peak_output > 12
    assert free.rise_time < held.rise_time < math.inf


def test_total_variation_counts_every_move_of_the_output():
    # With the lag cancelled and no delay, the output jumps to 3 and falls steadily to 1.
    found = loop_response(Model([1], [4, 1]), Gains(3, 4), setpoint=1).indices()
    assert (found.peak_output, found.total_variation) == pytest.approx((3, 5), rel=0.01)


def test_an_error_that_stays_has_no_integral():
    found = loop_response(Model([1], [4, 1], 1), Gains(1), setpoint=1).indices()
    assert found.iae == found.settling_time == found.rise_time == math.inf
