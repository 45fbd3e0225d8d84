"""Jasim, New Tuning Rules for 2-DOF PI/PID Control System Using Simple Design Procedure: pole placement with the
dead time taken as 1 - Ls. The paper's two controllers share an integral gain, so they are one with weights b and c."""

import math

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.margins import margins
from loopwright.tuning.analysis.reductions import SOPTD
from loopwright.tuning.models.plant import FOPTD
from loopwright.tuning.rules.advice import Advice

DEFAULT_MS = 1.7  # the default lam of the PID is the fastest that keeps to this, as the PI's default about does
LAM_STEP = 1.05
MAX_LAM_STEPS = 300  # reaches a lam of two million dead times


def jasim(
    models: tuple[FOPTD, SOPTD], *, lam: float | None = None, mu: float | None = None, form: str | None = None
) -> Advice:
    """PI for a first-order plant and PID for a second-order one, unless `form` or a given `mu` says otherwise."""
    first, second = models
    if form == "pi" and mu is not None:
        raise TuningError("mu belongs to the PID rule; leave it out, or ask for form pid")
    if form == "pi" or not (second.a2 or form or mu):
        return Advice(jasim_pi(first, lam))
    if lam is not None:
        return Advice(jasim_pid(second, lam, mu or lam / 2))
    if gains := _fastest_robust_pid(second, mu):
        return Advice(gains)
    return Advice(jasim_pi(first), (f"no lam gives Jasim's PID an Ms of {DEFAULT_MS} here, so this is his PI",))


def jasim_pi(model: FOPTD, lam: float | None = None) -> Gains:
    """A double pole at -1/lam. The setpoint response is about exp(-Ls) / (lam s + 1)."""
    lag, delay = model.lag, model.delay
    if lam is None:
        if not 0 < delay <= 2 * lag:
            raise TuningError("lam has a default only for a delay above 0 and up to twice the lag; give lam")
        lam = min(max(lag, delay), 2.5 * delay)
    n = 2 * lam * lag + delay * lag - lam**2
    if n <= 0:
        raise TuningError(f"lam must be below {lag + math.sqrt(lag**2 + delay * lag):.4g} s for this plant")
    ti = n / (lag + delay)
    return Gains(kp=n / (model.gain * (lam + delay) ** 2), ti=ti, b=lam / ti)


def jasim_pid(model: SOPTD, lam: float, mu: float, *, keep_mu: bool = False) -> Gains:
    """Poles at -1/lam (double) and -1/mu. The weights cancel all but one at -1/lam, or with `keep_mu` at -1/mu."""
    delay = model.delay
    q = (lam + delay) ** 2 * (mu + delay) / (delay**2 + model.a1 * delay + model.a2 or math.nan)
    ti = 2 * lam + mu + delay - q
    p = lam**2 + 2 * lam * mu + delay * ti - model.a1 * q
    if not (ti > 0 and p > 0):
        raise TuningError(f"lam {lam:.4g} s and mu {mu:.4g} s give no positive ti and td; try smaller ones, or form pi")
    cancelled = lam if keep_mu else mu
    return Gains(kp=ti / (model.gain * q), ti=ti, td=p / ti, b=(lam + cancelled) / ti, c=lam * cancelled / p)


def _fastest_robust_pid(model: SOPTD, mu: float | None) -> Gains | None:
    if model.delay == 0:
        raise TuningError("lam has no default for a plant without delay; give lam")
    for i in range(MAX_LAM_STEPS):
        lam = model.delay * LAM_STEP**i
        try:
            gains = jasim_pid(model, lam, mu or lam / 2)
        except TuningError:
            break
        if margins(model.model, gains).ms <= DEFAULT_MS:
            return gains
    return None
