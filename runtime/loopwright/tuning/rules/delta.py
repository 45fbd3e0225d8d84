"""Dalen and Di Ruscio, Performance Optimal PI Controller Tuning Based on Integrating Plus Time Delay Models."""

import math
from dataclasses import replace

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.frequency import Path
from loopwright.tuning.analysis.reductions import IPTD, reaction_curve
from loopwright.tuning.models.plant import FOPTD, Conditions, Model
from loopwright.tuning.rules.advice import Advice
from loopwright.tuning.rules.ms_boundary import Boundary

CBAR, DELTA = 2.5, 1.79  # Ms 1.59 on an integrator with delay
ZETA_CBAR = ZETA_DELTA = 2.7  # the paper's setting when zeta is the knob
CBAR_RANGE, DELTA_RANGE = (1.5, 4.0), (1.1, 3.4)  # the paper's advice
TRIPLE_POLE = 1.738483  # the positive root of c^3 - c^2 - 7c/6 - 11/54
PADE_RANGE = (1.4, 2.5)  # Ms from 3.0 to 1.29
INTEGRATOR_LAG = 5  # dead times: with a shorter lag, treating the plant as an integrator costs 40 % or more in IAE


def delta(model: FOPTD, *, cbar: float = CBAR, delta: float | None = None, delay_margin: float | None = None) -> Advice:
    """Algorithm 1 on the integrator with the plant's first slope, K / T."""
    advice = algorithm_1(IPTD(model.gain / model.lag, model.delay), cbar, delta, delay_margin)
    return replace(advice, warnings=advice.warnings + _short_lag(model))


def algorithm_1(model: IPTD, cbar: float, delta: float | None = None, delay_margin: float | None = None) -> Advice:
    """The PI with kp ti k = `cbar` and exactly this delay margin: `delay_margin` seconds, or `delta` dead times."""
    if delta is not None and delay_margin is not None:
        raise TuningError("delta and delay_margin both set the delay margin; give one of them")
    margin = delay_margin or (delta or DELTA) * model.delay
    if margin == 0:
        raise TuningError("a plant without delay needs delay_margin, in seconds")
    root_f = math.sqrt((1 + math.sqrt(1 + 4 / cbar**2)) / 2)
    a = math.atan(root_f * cbar) / root_f
    longest_delay = model.delay + margin
    warnings = tuple(
        f"{name} {value:g} is outside the advised {low:g} to {high:g}"
        for name, value, (low, high) in (("cbar", cbar, CBAR_RANGE), ("delta", delta or DELTA, DELTA_RANGE))
        if not low <= value <= high
    )
    return Advice(Gains(kp=a / (model.slope * longest_delay), ti=cbar / a * longest_delay), warnings)


def pade(model: FOPTD, *, c: float = TRIPLE_POLE) -> Advice:
    """Pole placement on the (2,1) Padé approximation of the delay. A larger `c` is slower and more robust."""
    if model.delay == 0:
        raise TuningError("it needs a plant with delay")
    if not PADE_RANGE[0] <= c <= PADE_RANGE[1]:
        raise TuningError(f"c must be from {PADE_RANGE[0]} to {PADE_RANGE[1]}, not {c:g}")
    kp = (c + 2 / 9) / ((c**3 - c / 2 - 1 / 9) * model.gain / model.lag * model.delay)
    return Advice(Gains(kp=kp, ti=(3 * c + 2 / 3) * model.delay), _short_lag(model))


def prc(
    model: Model,
    conditions: Conditions,
    *,
    cbar: float | None = None,
    delta: float | None = None,
    delay_margin: float | None = None,
    zeta: float | None = None,
    ms: float | None = None,
) -> Advice:
    """Algorithm 1 on the steepest tangent to the step response, with its slope multiplied by `zeta`.

    Given `ms` and no `zeta`, zeta is solved for that Ms.
    """
    if zeta or ms:
        cbar, delta = cbar or ZETA_CBAR, delta or (None if delay_margin else ZETA_DELTA)
    tangent = reaction_curve(model)
    delay = tangent.delay + replace(conditions, delay=0.0).added_delay
    advice = algorithm_1(IPTD(tangent.slope * (zeta or 1.0), delay), cbar or CBAR, delta, delay_margin)
    if zeta or not ms:
        return advice
    gains = Boundary(Path(model, conditions.dt, conditions.pv_filter), ms).largest_gain(advice.gains.ti)
    if gains is None:
        raise TuningError(f"no zeta gives this plant an Ms of {ms:g}; give zeta, or another ms")
    return replace(advice, gains=gains)


def pareto(model: Model, conditions: Conditions, *, ms: float = 1.59, servo_weight: float = 0.5) -> Gains:
    """The PI with this Ms and the lowest weighted sum of setpoint and load IAE, each relative to its own best."""
    boundary = Boundary(Path(model, conditions.dt, conditions.pv_filter), ms)
    best_setpoint, best_load = lowest_iaes(boundary)
    return boundary.minimise(
        lambda gains: (
            servo_weight * boundary.setpoint_iae(gains) / best_setpoint
            + (1 - servo_weight) * boundary.load_iae(gains) / best_load
        )
    )


def lowest_iaes(boundary: Boundary) -> tuple[float, float]:
    """The lowest setpoint IAE and the lowest load IAE of any PI on the boundary."""
    best_load = boundary.load_iae(boundary.minimise(boundary.load_iae))
    # An integrating plant follows a setpoint best with no integral action at all.
    servo = boundary.largest_gain(math.inf) if boundary.path.model.integrators else None
    return boundary.setpoint_iae(servo or boundary.minimise(boundary.setpoint_iae)), best_load


def _short_lag(model: FOPTD) -> tuple[str, ...]:
    if model.lag >= INTEGRATOR_LAG * model.delay:
        return ()
    return (f"this rule is for a lag of {INTEGRATOR_LAG} dead times or more, not {model.lag / model.delay:.2g}",)
