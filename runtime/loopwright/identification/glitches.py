"""Bursts of bad readings. The fit drops single spikes, but would bend a model to explain a burst."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import find_objects, label, median_filter

from loopwright.recordings.numbers import Floats
from loopwright.recordings.options import counted
from loopwright.recordings.reader import Recording

_BURST = 12  # readings at most
_WINDOW = 2 * _BURST + 1  # a median of this many outvotes such a burst
_SLOPE_WINDOW = 7  # short enough to follow a corner of the PV
_PEAK, _SKIRT = 5.0, 2.0  # standard deviations: a glitch reaches the first, and lasts while it is beyond the second
_ABRUPT = 0.4  # of its peak, within one sample; what the process does builds up more slowly
_ENDS = 0.25  # likewise, where both ends must jump
_COARSER = 4  # each further look is at means of this many times more readings
_MOST = 0.1  # of the readings; what happens more often is the process or its noise


def without_glitches(recording: Recording, expected: Floats, delay: float, again: bool) -> Recording:
    """`expected` is a rough model's PV at each row, and `delay` its dead time in readings, which a glitch is within.

    `again` is for a second look, in which the gaps that the first left on a slope must not pass for jumps.
    """
    rows = np.flatnonzero(~np.isnan(recording.pv))
    new = np.diff(recording.pv[rows], prepend=np.nan) != 0  # the repeats of a held reading would look like a saw
    pv, rest = recording.pv[rows[new]], (recording.pv - expected)[rows[new]]
    if len(pv) < _WINDOW:
        return recording
    quantum, delay = float(np.abs(np.diff(pv)).min()), delay * float(new.mean())
    bad, size = _glitches(pv, rest, quantum, again), _COARSER
    while size * _WINDOW < 2 * delay:
        whole = len(pv) // size * size
        mean_pv, mean_rest = (series[:whole].reshape(-1, size).mean(axis=1) for series in (pv, rest))
        bad[:whole] |= np.repeat(_glitches(mean_pv, mean_rest, quantum, again), size)
        size *= _COARSER
    bad = bad[np.cumsum(new) - 1]
    if not bad.any() or bad.mean() > _MOST:
        return recording
    cleaned = recording.pv.copy()
    cleaned[rows[bad]] = np.nan
    return replace(recording, pv=cleaned)


def with_note(cleaned: Recording, recording: Recording) -> Recording:
    if not len(gone := np.flatnonzero(np.isnan(cleaned.pv) & ~np.isnan(recording.pv))):
        return cleaned
    first = recording.time[gone[0]]
    note = f"left out {counted(len(gone), 'reading')} where the PV jumps and comes back (first at {first:.10g} s)"
    return replace(cleaned, notes=(*cleaned.notes, note))


def _glitches(pv: Floats, rest: Floats, quantum: float, again: bool) -> NDArray[np.bool_]:
    """A median follows any PV that only rises or only falls, so a step that the rough model misses is no glitch."""
    off = rest - median_filter(rest, _WINDOW, mode="constant", cval=float(np.median(rest)))
    pv_off = pv - median_filter(pv, _WINDOW, mode="mirror")
    slope = np.pad(np.diff(pv), 1, mode="edge")
    jumps = np.abs(slope - median_filter(slope, _SLOPE_WINDOW, mode="nearest"))
    # The divisors are those quantiles for white noise of size 1.
    noise = max(float(np.quantile(np.abs(off), 0.8)) / 1.28, float(np.quantile(jumps, 0.9)) / 2.4, quantum / 2)
    bad = np.zeros(len(pv), bool)
    for side in (1, -1):
        beyond, peaks = side * off > _SKIRT * noise, side * off > _PEAK * noise
        for run in _runs(beyond & (side * pv_off > 0), peaks & (side * pv_off > _SKIRT * noise)):
            bad[run] |= jumps[run.start : run.stop + 1].max() > max(_ABRUPT * np.abs(off[run]).max(), _PEAK * noise)
        # On a steep slope a burst need not turn the PV round, but it still begins and ends with a jump.
        for run in [] if again else _runs(beyond, peaks):
            ends = min(jumps[run.start], jumps[run.stop])
            bad[run] |= run.stop - run.start <= _BURST and ends > max(_ENDS * np.abs(off[run]).max(), _SKIRT * noise)
    return bad


def _runs(within: NDArray[np.bool_], peaks: NDArray[np.bool_]) -> list[slice]:
    """Those that hold a peak."""
    runs, _ = label(within)
    spans = find_objects(runs)
    return [spans[number - 1][0] for number in np.unique(runs[peaks & within])]
