"""The textbook rules. K, T and L are a FOPTD model's gain, lag and delay."""

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.reductions import IPTD, Ultimate
from loopwright.tuning.models.plant import FOPTD

INTEGRATOR_LAM = 3  # dead times: gives an integrator with delay an Ms of 1.6


def ziegler_nichols(point: Ultimate, *, form: str = "pi") -> Gains:
    """Quarter-amplitude damping from the ultimate point."""
    if form == "pid":
        return Gains(kp=0.6 * point.ku, ti=point.pu / 2, td=point.pu / 8)
    return Gains(kp=point.ku / 2.2, ti=point.pu / 1.2)


def tyreus_luyben(point: Ultimate, *, form: str = "pi") -> Gains:
    """A cautious use of the ultimate point, meant for slow and integrating plants."""
    if form == "pid":
        return Gains(kp=point.ku / 2.2, ti=2.2 * point.pu, td=point.pu / 6.3)
    return Gains(kp=point.ku / 3.2, ti=2.2 * point.pu)


def ziegler_nichols_step(tangent: IPTD, *, form: str = "pi") -> Gains:
    """Quarter-amplitude damping from the steepest tangent to the step response, whose slope is K / T."""
    delay = _delay(tangent)
    if form == "pid":
        return Gains(kp=1.2 / (tangent.slope * delay), ti=2 * delay, td=delay / 2)
    return Gains(kp=0.9 / (tangent.slope * delay), ti=3.3 * delay)


def cohen_coon(model: FOPTD, *, form: str = "pi") -> Gains:
    """Quarter-amplitude damping, corrected for r = L / T."""
    delay = _delay(model)
    r = delay / model.lag
    if form == "pid":
        kp = (4 / 3 + r / 4) / (model.gain * r)
        return Gains(kp=kp, ti=delay * (32 + 6 * r) / (13 + 8 * r), td=4 * delay / (11 + 2 * r))
    return Gains(kp=(0.9 + r / 12) / (model.gain * r), ti=delay * (30 + 3 * r) / (9 + 20 * r))


def lambda_tuning(model: FOPTD | IPTD, *, lam: float | None = None, form: str = "pi") -> Gains:
    """A closed loop with the time constant `lam`: by default the longer of T and L, or 3 L for an integrator.

    The PID takes the delay as (1 - Ls/2) / (1 + Ls/2), and cancels that pole too.
    """
    td = model.delay / 2 if form == "pid" else 0.0
    delay = model.delay - td
    if isinstance(model, IPTD):
        lam = lam or INTEGRATOR_LAM * _delay(model)
        ti = 2 * lam + delay
        return Gains.from_series(ti / (model.slope * (lam + delay) ** 2), ti, td)
    lam = lam or max(model.lag, model.delay)
    return Gains.from_series(model.lag / (model.gain * (lam + delay)), model.lag, td)


def amigo(model: FOPTD | IPTD, *, form: str = "pi") -> Gains:
    """Åström and Hägglund's fit to the best load rejection at an Ms near 1.4."""
    delay = _delay(model)
    if isinstance(model, IPTD):
        if form == "pid":
            return Gains(kp=0.45 / (model.slope * delay), ti=8 * delay, td=delay / 2)
        return Gains(kp=0.35 / (model.slope * delay), ti=13.4 * delay)
    lag = model.lag
    if form == "pid":
        return Gains(
            kp=(0.2 + 0.45 * lag / delay) / model.gain,
            ti=delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag),
            td=0.5 * delay * lag / (0.3 * delay + lag),
        )
    return Gains(
        kp=(0.15 + (0.35 - delay * lag / (delay + lag) ** 2) * lag / delay) / model.gain,
        ti=0.35 * delay + 13 * delay * lag**2 / (lag**2 + 12 * delay * lag + 7 * delay**2),
    )


def _delay(model: FOPTD | IPTD) -> float:
    if model.delay == 0:
        raise TuningError("it needs a plant with delay: give the dead time, or the sample time (--dt)")
    return model.delay
