"""A recording as the evenly spaced samples that the fit takes, and the stretch of a long one that tells the most."""

from dataclasses import dataclass, replace

import numpy as np

from loopwright.recordings.numbers import Floats
from loopwright.recordings.reader import Recording
from loopwright.tuning.fit.cleaning import without_spikes
from loopwright.tuning.fit.estimate import MOST_POINTS

_JITTER = 0.05  # of a sample: rows this close to an even clock are on it
_MISSED = 0.25  # with more of the readings missing, the PV is logged less often than the rows are
_BLOCKS = 40  # to a stretch, when looking for the busiest


@dataclass(frozen=True)
class Samples:
    """`pv[k]` was read at `start + k * dt`, or is NaN, and `output[k]` was held from then on."""

    start: float
    dt: float
    output: Floats
    pv: Floats
    before: float | None

    @property
    def time(self) -> Floats:
        return self.start + self.dt * np.arange(len(self.pv), dtype=float)


def usual_interval(recording: Recording) -> float:
    """The time between readings of the PV, pauses and bursts aside."""
    steps = np.diff(recording.time[~np.isnan(recording.pv)])
    steps = steps[steps > 0]
    middle = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps - middle) < middle / 2].mean())


def even_samples(recording: Recording) -> Samples:
    """Even rows are passed on as they are. Otherwise no reading is made up: an instant with none near it stays NaN."""
    time, output, pv, before = (
        recording.time - recording.time[0],
        recording.output,
        recording.pv,
        recording.output_before,
    )
    start, dt = float(recording.time[0]), float(time[-1] / (len(time) - 1))
    if np.abs(time - dt * np.arange(len(time))).max() < _JITTER * dt and np.isnan(pv).mean() < _MISSED:
        return Samples(start, dt, output, pv, before)
    if before is None and time[1] == 0 and output[1] != output[0]:
        before = float(output[0])  # a step at the very start, logged as two rows with one time
    dt = max(usual_interval(recording), float(time[-1]) / (MOST_POINTS - 1))
    edges = dt * np.arange(round(time[-1] / dt) + 2, dtype=float)
    return Samples(start, dt, _mean_output(time, output, edges), _nearby_pv(time, pv, edges[:-1], dt), before)


def _mean_output(time: Floats, output: Floats, edges: Floats) -> Floats:
    """The mean over each interval, which keeps the timing of a move that falls between two instants."""
    rows = np.searchsorted(time, edges, side="right") - 1
    moved = output - output[0]
    area = np.append(0.0, np.cumsum(moved[:-1] * np.diff(time)))[rows] + moved[rows] * (edges - time[rows])
    # Rounding must not make a still output move.
    moves = np.append(0, np.cumsum(np.diff(output) != 0))[rows]
    return np.where(np.diff(moves) > 0, output[0] + np.diff(area) / np.diff(edges), output[rows[:-1]])


def _nearby_pv(time: Floats, pv: Floats, instants: Floats, dt: float) -> Floats:
    pv = without_spikes(pv)
    time, pv = time[~np.isnan(pv)], pv[~np.isnan(pv)]
    nearest = np.rint(time / dt).astype(np.intp)
    counts = np.bincount(nearest, minlength=len(instants))
    when, value = (
        np.bincount(nearest, series, len(instants))[counts > 0] / counts[counts > 0] for series in (time, pv)
    )
    return np.where(counts > 0, np.interp(instants, when, value), np.nan)


def busiest_stretch(recording: Recording, span: float) -> Recording:
    """The part of this length with the largest moves of the output, early enough in it for the PV to answer."""
    time = recording.time - recording.time[0]
    edges = np.arange(0.0, time[-1], span / _BLOCKS)
    moves = np.diff(_mean_output(time, recording.output, edges)) ** 2
    weights = np.interp(np.arange(_BLOCKS - 2) / _BLOCKS, (0.0, 0.1, 0.9), (0.0, 1.0, 0.0))
    first = edges[np.argmax(np.correlate(moves, weights, "valid"))]
    rows = slice(np.searchsorted(time, first), np.searchsorted(time, first + span, side="right"))
    return replace(
        recording,
        time=recording.time[rows],
        output=recording.output[rows],
        pv=recording.pv[rows],
        output_before=recording.output_before if rows.start == 0 else None,
    )
