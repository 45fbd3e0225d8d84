"""The simple models that rules are written for, and how a richer model is reduced to each."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright.errors import TuningError
from loopwright.tuning.analysis.margins import ultimate_point
from loopwright.tuning.analysis.responses import plant_response
from loopwright.tuning.models.plant import FOPTD, Floats, Model

LONG_LAG = 100  # dead times: a lag this long acts as an integrator to within 1 % at any useful crossover
SHORT_LAG = 1e-3  # dead times: the lag that stands for none
# Matching the ultimate point of two long lags gives one lag many times their sum, and PI rules then give an Ms above
# 5. The match is kept while its time to 63 % is at most this many times the plant's.
MAX_STRETCH = 1.3
CURVE_POINTS = 2000  # of a step response that is read as a chart would be


@dataclass(frozen=True)
class IPTD:
    """slope * exp(-delay s) / s."""

    slope: float
    delay: float


@dataclass(frozen=True)
class SOPTD:
    """gain * exp(-delay s) / (a2 s^2 + a1 s + 1)."""

    gain: float
    a2: float
    a1: float
    delay: float

    @property
    def model(self) -> Model:
        return Model((self.gain,), (self.a2, self.a1, 1.0), self.delay)

    @property
    def lags(self) -> tuple[float, float]:
        """The two time constants of an overdamped model, longer first."""
        longer = (self.a1 + math.sqrt(max(self.a1**2 - 4 * self.a2, 0.0))) / 2
        return longer, self.a2 / longer


@dataclass(frozen=True)
class Ultimate:
    """The signed ultimate gain, and the ultimate period."""

    ku: float
    pu: float


def to_foptd(model: Model, dt: float | None = None) -> FOPTD:
    """The FOPTD model that stands for a stable or integrating plant.

    It has the plant's gain and ultimate point where such a model is also true to the step response, and otherwise
    follows the step response alone. An integrator becomes a long lag with the same slope. `dt` sets the time scale for
    a plant that has none of its own.
    """
    if model.kind == "foptd":
        return FOPTD(model.gain, model.den[0] / model.den[1], model.delay)
    if model.integrators:
        ramp = reaction_curve(model)
        lag = LONG_LAG * (ramp.delay or 10 * (dt or 1.0))
        return FOPTD(ramp.slope * lag, lag, ramp.delay)
    if len(model.den) == 1:
        return FOPTD(model.gain, SHORT_LAG * (model.delay or dt or 1.0), model.delay)
    stepped = from_step(model)
    try:
        matched = from_ultimate(model.gain, *ultimate_point(model))
    except TuningError:
        return stepped
    return matched if matched.lag + matched.delay <= MAX_STRETCH * (stepped.lag + stepped.delay) else stepped


def from_ultimate(gain: float, ku: float, pu: float) -> FOPTD:
    """The FOPTD model with this static gain and ultimate point (Mann, Hu and Gosine, eq. 15)."""
    if not gain * ku > 1:
        raise TuningError(f"no FOPTD model has this ultimate point: gain * Ku is {gain * ku:.3g}, and must be above 1")
    radian = pu / (2 * math.pi)
    return FOPTD(gain, radian * math.sqrt((gain * ku) ** 2 - 1), radian * (math.pi - math.acos(1 / (gain * ku))))


def from_step(model: Model) -> FOPTD:
    """The dead time from the steepest tangent to the step response, and the lag from the time to 63 %."""
    time, pv = _step_curve(model)
    delay = reaction_curve(model).delay
    reached = np.argmax(pv / model.gain >= 1 - math.exp(-1))
    pair = slice(max(reached - 1, 0), reached + 1)
    rise = model.delay + float(np.interp(1 - math.exp(-1), pv[pair] / model.gain, time[pair]))
    return FOPTD(model.gain, max(rise - delay, SHORT_LAG * (delay or time[-1])), delay)


def half_rule(model: Model) -> FOPTD:
    """Skogestad's half rule: the second lag is split between the first and the dead time, which takes all the rest."""
    lags = real_lags(model)
    if not lags or model.integrators or len(model.num) > 1:
        raise TuningError("the half rule needs a plant of real lags, without zeros or integrators")
    half = lags[1] / 2 if len(lags) > 1 else 0.0
    return FOPTD(model.gain, lags[0] + half, model.delay + half + sum(lags[2:]))


def to_soptd(model: Model) -> SOPTD | None:
    """A second-order plant as it is, more real lags by the half rule, and None for any other plant."""
    if model.kind == "soptd":
        return SOPTD(model.gain, model.den[0] / model.den[2], model.den[1] / model.den[2], model.delay)
    lags = real_lags(model)
    if not lags or len(lags) < 3 or model.integrators or len(model.num) > 1:
        return None
    second = lags[1] + lags[2] / 2
    return SOPTD(model.gain, lags[0] * second, lags[0] + second, model.delay + lags[2] / 2 + sum(lags[3:]))


def reaction_curve(model: Model) -> IPTD:
    """The steepest tangent to the unit step response: its slope, and when it leaves the starting value."""
    if model.kind == "foptd":
        return IPTD(model.num[0] / model.den[0], model.delay)
    if model.integrators:  # the tangent is the final ramp
        behind = np.sum(1 / model.zeros).real - np.sum(1 / model.poles).real
        return IPTD(model.gain, model.delay + max(float(behind), 0.0))
    time, pv = _step_curve(model)
    slopes = np.diff(pv) / np.diff(time)
    i = np.argmax(slopes / model.gain)
    return IPTD(float(slopes[i]), model.delay + max(float(time[i] - pv[i] / slopes[i]), 0.0))


def real_lags(model: Model) -> list[float] | None:
    """The plant's time constants, longest first, or None if it has complex poles."""
    poles = model.poles
    # Rounding splits a repeated pole into a ring. The real parts still multiply out to the same polynomial, nearly.
    if not np.allclose(np.poly(poles.real), np.poly(poles).real, rtol=0.01, atol=0):
        return None
    return sorted((float(-1 / pole) for pole in poles.real), reverse=True)


def _step_curve(model: Model) -> tuple[Floats, Floats]:
    """The unit step response without the dead time, finely sampled at the start and coarsely until it settles."""
    undelayed, lags = Model(model.num, model.den), 1 / abs(model.poles)
    spans = {4 * float(lags.sum()), 20 * float(np.sort(lags)[:-1].sum())} - {0.0} or {SHORT_LAG * (model.delay or 1.0)}
    time, pv = np.zeros(1), np.zeros(1)
    for span in sorted(spans):
        times = np.arange(CURVE_POINTS) * span / CURVE_POINTS
        later = times > time[-1] + times[1] / 2
        time = np.append(time, times[later])
        pv = np.append(pv, plant_response(undelayed, times[1], CURVE_POINTS)[later])
    return time, pv
