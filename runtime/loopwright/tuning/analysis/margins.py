"""Stability, margins and the ultimate point of a loop."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.frequency import Band, Path
from loopwright.tuning.models.plant import Floats, Model

ZOOM = 40  # points put into each grid interval that holds a crossover or a peak
MAX_ZOOMS = 30  # an unstable loop with a long delay has crossovers without number; the first ones decide


@dataclass(frozen=True)
class Margins:
    """A margin that nothing limits is infinite. An unstable loop has infinite peaks and margins of 0."""

    ms: float  # peak of |1 / (1 + CP)|
    mt: float  # peak of |CP / (1 + CP)|
    gm: float  # the factor by which the gain may rise
    pm: float  # degrees
    dm: float  # the dead time that may be added, in seconds
    stable: bool

    def as_dict(self) -> dict[str, float | bool]:
        return asdict(self)


def margins(
    model: Model, gains: Gains, dt: float | None = None, *, pv_filter: float = 0.0, filter_n: float | None = None
) -> Margins:
    """The margins of the continuous loop, or with `dt` of the sampled one. `filter_n` replaces `gains.n`."""
    path = Path(model, dt, pv_filter)
    w, magnitude, phase = open_loop(path, gains, filter_n)
    if not is_stable(path, magnitude, phase, gains, int(np.sum(model.poles.real > 0))):
        return Margins(math.inf, math.inf, 0.0, 0.0, 0.0, stable=False)
    distance = _distance(path, w, magnitude, phase)
    _, at_half_turn = _phase_crossovers(w, magnitude, phase)
    crossovers, at_crossover = gain_crossovers(w, magnitude, phase)
    spare = (at_crossover + math.pi) % (2 * math.pi)
    return Margins(
        ms=float(max(1 / distance.min(), 1.0 if len(model.num) < len(model.den) else 0.0)),
        mt=float(max((magnitude / distance).max(), 1.0 if gains.ki else 0.0)),
        gm=float(np.min(1 / at_half_turn[(at_half_turn < 1) & (at_half_turn > 0)], initial=math.inf)),
        pm=math.degrees(np.min(np.minimum(spare, 2 * math.pi - spare), initial=math.inf)),
        dm=0.0 if magnitude[-1] >= 1 else float(np.min(spare / crossovers, initial=math.inf)),
        stable=True,
    )


def ultimate_point(model: Model, dt: float | None = None, *, pv_filter: float = 0.0) -> tuple[float, float]:
    """The signed gain at which a P controller makes the loop oscillate, and the period of that oscillation."""
    path = Path(model, dt, pv_filter)
    w, at_half_turn = _phase_crossovers(*open_loop(path, Gains(path.sign), corners=False))
    if not len(w):
        raise TuningError(
            "the plant has no ultimate point: its phase never reaches -180°. "
            "Give its dead time, or the sample time (--dt)"
        )
    first = np.argmax(at_half_turn >= at_half_turn.max() * (1 - 1e-6))  # a pure delay has many that are equal
    return path.sign / float(at_half_turn[first]), 2 * math.pi / float(w[first])


def open_loop(
    path: Path, gains: Gains, filter_n: float | None = None, corners: bool = True
) -> tuple[Floats, Floats, Floats]:
    """Frequency, magnitude and unwrapped phase, on a grid that is dense wherever a margin is decided."""
    w = path.grid(_corners(path.model, gains) if corners else ())
    magnitude, phase = Band(path, w).open_loop(gains, filter_n)
    distance = _distance(path, w, magnitude, phase)
    peaks = np.array([distance.argmin(), (magnitude / distance).argmax()])
    intervals = np.concatenate(
        [_changes(magnitude > 1)[:MAX_ZOOMS], _changes(_turns(phase))[:MAX_ZOOMS], peaks, peaks - 1]
    )
    intervals = np.clip(intervals, 0, len(w) - 2)
    w = np.unique(np.append(w, np.linspace(w[intervals], w[intervals + 1], ZOOM)))
    return w, *Band(path, w).open_loop(gains, filter_n)


def is_stable(path: Path, magnitude: Floats, phase: Floats, gains: Gains, unstable_poles: int = 0) -> bool:
    """Nyquist's criterion. The curve can only pass left of -1 while |L| > 1, so the phase at the ends of each such
    stretch counts the encirclements, however often the dead time turns it in between."""
    if gains.ki and path.model.integrators < 0:  # the integral drifts unseen behind the plant's zero
        return False
    if magnitude[-1] >= 1 and not path.dt and path.model.delay:
        return False
    outside = magnitude > 1
    i = _changes(outside)
    turns = _turns(_between(phase, i, np.log(magnitude[i] + 1e-300), np.log(magnitude[i + 1] + 1e-300)))
    count = float(np.sum(np.where(outside[i], turns, -turns)))
    if outside[0]:  # the contour starts on the real axis: at 0°, or at -180° for a controller of the wrong sign
        count -= -0.5 if gains.kp * path.sign < 0 else 0.0
    if outside[-1]:
        count += round(phase[-1] / math.pi) / 2
    return 2 * count == unstable_poles


def gain_crossovers(w: Floats, magnitude: Floats, phase: Floats) -> tuple[Floats, Floats]:
    """Frequency and phase wherever |L| = 1."""
    i = _changes(magnitude > 1)
    before, after = np.log(magnitude[i] + 1e-300), np.log(magnitude[i + 1] + 1e-300)
    return _between(w, i, before, after), _between(phase, i, before, after)


def _phase_crossovers(w: Floats, magnitude: Floats, phase: Floats) -> tuple[Floats, Floats]:
    """Frequency and magnitude wherever L is real and negative."""
    turns = _turns(phase)
    i = _changes(turns)
    level = (2 * np.maximum(turns[i], turns[i + 1]) - 1) * math.pi
    before, after = phase[i] - level, phase[i + 1] - level
    return _between(w, i, before, after), _between(magnitude, i, before, after)


def _distance(path: Path, w: Floats, magnitude: Floats, phase: Floats) -> Floats:
    """|1 + L|."""
    return np.maximum(abs(1 + magnitude * np.where(path.unresolved(w), -1, np.exp(1j * phase))), 1e-300)


def _turns(phase: Floats) -> Floats:
    """0 above -180°, -1 from there to -540°, and so on."""
    return np.asarray(np.ceil((phase - math.pi) / (2 * math.pi) - 1e-13))


def _changes(values: np.typing.NDArray[np.generic]) -> np.typing.NDArray[np.intp]:
    return np.flatnonzero(values[1:] != values[:-1])


def _between(values: Floats, i: np.typing.NDArray[np.intp], before: Floats, after: Floats) -> Floats:
    """`values` at the point between i and i + 1 where a line from `before` to `after` passes 0."""
    return np.asarray(values[i] + (values[i + 1] - values[i]) * before / (before - after))


def _corners(model: Model, gains: Gains) -> list[float]:
    """The controller's corners, and where the loop's two asymptotes cross |L| = 1."""
    corners = [1 / gains.ti, 1 / gains.td if gains.td else 0.0]
    if slope := model.integrators + bool(gains.ki):
        corners.append(abs((gains.ki or gains.kp) * model.gain) ** (1 / slope))
    if slope := len(model.den) - len(model.num):
        corners.append(abs(gains.kp * model.num[0] / model.den[0]) ** (1 / slope))
    return [corner for corner in corners if 0 < corner < math.inf]
