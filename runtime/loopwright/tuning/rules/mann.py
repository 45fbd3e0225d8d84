"""Mann, Hu and Gosine, Time-domain based design and analysis of new PID tuning rules: the fastest setpoint response
that the actuator allows. The headroom H is the output's free travel over the travel that the step needs at rest."""

import math

from scipy.optimize import brentq

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.step_sizes import setpoint_step
from loopwright.tuning.models.plant import FOPTD, Conditions
from loopwright.tuning.rules.advice import Advice

PI_RHO = 0.51  # the highest normalised gain at which the PI overshoots less than 5 %
TIGHT_HEADROOM = 1.1  # below this the branches with a delay let the output pass its limit
DEFAULT_OVERSHOOT = 0.05
DEFAULT_YM = 1.02


def mann(
    model: FOPTD,
    conditions: Conditions,
    *,
    headroom: float | None = None,
    overshoot: float | None = None,
    ya: float | None = None,
    ym: float | None = None,
    form: str | None = None,
) -> Advice:
    """The branch that suits the delay. The headroom decides between PI and PID, unless `form` is "pi"."""
    warnings = []
    if headroom is None:
        headroom = _headroom(model, conditions)
        if conditions.setpoint_step is None and headroom < math.inf:
            step = setpoint_step(model, conditions)
            warnings.append(f"no setpoint step was given, so the gains keep the output in range for one of {step:+g}")
    if headroom <= 1:
        raise TuningError(
            f"the setpoint step is out of reach: the headroom is {headroom:.3g}, and must be above 1. "
            "Design for a smaller step, or widen the output limits"
        )
    if model.delay > 2 * model.lag or ya is not None or ym is not None:
        gains = two_point(model, ya, DEFAULT_YM if ym is None else ym)
    elif model.delay > 0:
        gains = short_delay(model, headroom, pi_only=form == "pi")
    else:
        gains = no_delay(model, headroom, DEFAULT_OVERSHOOT if overshoot is None else overshoot)
    if model.delay > 0 and headroom < TIGHT_HEADROOM:
        warnings.append(f"the headroom is only {headroom:.3g}: the output will touch its limit during the step")
    if model.delay > 0 and overshoot is not None:
        warnings.append("overshoot has no effect here: with any delay or sampling, Mann's rules aim at about 5 %")
    return Advice(gains, tuple(warnings))


def no_delay(model: FOPTD, headroom: float, overshoot: float) -> Gains:
    """Branch A: the PI with the highest gain whose output stays within the headroom at this overshoot."""
    if headroom == math.inf:
        raise TuningError("without a delay only the actuator limits the gain: give the output limits, or headroom")

    def excess(loop_gain: float) -> float:
        return no_delay_shape(loop_gain, overshoot)[1] - headroom

    if excess(1.0) > 0:  # too tight for any overshoot; cancelling the lag has none
        return Gains(kp=headroom / model.gain, ti=model.lag)
    loop_gain = headroom if excess(headroom) <= 0 else brentq(excess, 1.0, headroom)
    return Gains(kp=loop_gain / model.gain, ti=no_delay_shape(loop_gain, overshoot)[0] * model.lag)


def no_delay_shape(k1: float, overshoot: float) -> tuple[float, float]:
    """For the loop gain k1 = K kp, 1 or more: ti / T, and the output's peak over its final move."""
    if overshoot == 0:
        return 1.0, k1
    if k1 > 1 and overshoot <= (k1 - 1) / (k1 + 1) * math.exp(-2 * k1 / (k1 - 1)):  # real poles
        g = (k1 + 1) / (k1 - 1)

        def real_overshoot(r: float) -> float:
            return (1 + r) / (g - r) * math.pow((g - r) * (1 - r) / ((g + r) * (1 + r)), (g + r) / (2 * r))

        r = 0.0 if real_overshoot(1e-6) <= overshoot else brentq(lambda r: real_overshoot(r) - overshoot, 1e-6, 1.0)
        return k1 / (k1 + (1 - r**2) * (k1 - 1) ** 2 / 4), k1

    def complex_overshoot(z: float) -> float:
        q = math.sqrt(1 - z**2)
        p = z / q * (k1 - 1) / (k1 + 1)
        return q * math.hypot(1, p) * math.exp(-z * (math.atan2(1, p) + math.acos(z)) / q)

    z = 1 - 1e-12
    if complex_overshoot(z) < overshoot:
        z = brentq(lambda z: complex_overshoot(z) - overshoot, 1e-6, z)
    q, w = math.sqrt(1 - z**2), (k1 + 1) / (2 * z)
    if w <= k1:
        return k1 / w**2, k1
    h = math.atan2(q * (w**2 - k1**2), z * (w**2 - k1**2) + w * (k1 - 1))
    return k1 / w**2, 1 + (w - k1 / w) * math.exp(-z * h / q)


def short_delay(model: FOPTD, headroom: float, pi_only: bool = False) -> Gains:
    """Branch B: PI where the actuator limits the gain before the overshoot does, else PID."""
    v = model.lag / model.delay
    rho_a, rho_b = gain_limits(v, headroom)
    if rho_a <= PI_RHO or pi_only:
        return Gains(kp=min(rho_a, PI_RHO) * v / model.gain, ti=model.lag)
    rho_5 = 0.770 + 0.245 * v**-0.854 if v > 1 else 0.603 + 0.275 * v**2.4  # for 5 % overshoot
    rho = min(rho_5, rho_b, 1.0)
    alpha = 0.6 * rho - 0.2
    return Gains(kp=rho * v / model.gain, ti=(1 + alpha) * model.lag, td=alpha * model.delay / rho)


def gain_limits(v: float, headroom: float) -> tuple[float, float]:
    """The highest rho = K kp / v that the headroom allows a PI, and a PID, where v = T / L."""
    if headroom == math.inf:
        return math.inf, math.inf
    rho_a = headroom / (1 + v)
    if rho_a * v < 1:  # the output peaks after the delay has passed
        rho_a = (math.sqrt(1 + v**2 * (2 * headroom - 1)) - 1) / v**2
    linear = 0.8 * v + 1 - 0.6 * headroom
    return rho_a, (math.sqrt(linear**2 + 4 * 0.6 * v * 0.8 * headroom) - linear) / (2 * 0.6 * v)


def two_point(model: FOPTD, ya: float | None = None, ym: float = DEFAULT_YM) -> Gains:
    """Branch C: the PI whose unit step response reaches `ya` after two delays, and peaks near `ym`."""
    if model.delay <= model.lag:
        raise TuningError("ya and ym belong to the two-point rule, which needs a delay longer than the lag")
    v = model.lag / model.delay
    if ya is None:
        ya = 0.6 if v > 1 / 2 else 0.7 if v > 1 / 4 else 0.8
    b, c = 2 * (1 - ya) + ya * v, ym - 0.5 + ya * (1 - ya)
    gamma = 2 * c / (b + math.sqrt(b**2 + 4 * (1 - v) * c))
    k1 = ya - gamma * (1 - v)
    if k1 <= 0:
        raise TuningError(f"ya {ya:g} with ym {ym:g} gives no positive gain; raise ya or lower ym")
    return Gains(kp=k1 / model.gain, ti=k1 * model.delay / gamma)


def _headroom(model: FOPTD, conditions: Conditions) -> float:
    if conditions.travel is None:
        return math.inf
    needed = setpoint_step(model, conditions) / model.gain
    down, up = conditions.travel
    return (up if needed > 0 else down) / needed + 0.0
