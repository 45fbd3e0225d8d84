"""Bursts of bad readings. The fit drops single spikes, but would bend a model to explain a burst."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import find_objects, label, median_filter

from loopwright.recordings.numbers import Floats
from loopwright.recordings.options import counted
from loopwright.recordings.reader import Recording

_WINDOW = 25  # a median of this many outvotes a burst of twelve
_SLOPE_WINDOW = 7  # short enough to follow a corner of the PV
_PEAK, _SKIRT = 5.0, 2.0  # standard deviations: a glitch reaches the first, and lasts while it is beyond the second
_ABRUPT = 0.4  # of its peak, within one sample; what the process does builds up more slowly
_COARSER = 4  # each further look is at means of this many times more readings
_MOST = 0.1  # of the readings; what happens more often is the process or its noise


def without_glitches(recording: Recording, expected: Floats, delay: float) -> Recording:
    """`expected` is a rough model's PV at each row, and `delay` its dead time in readings, which a glitch is within."""
    rows = np.flatnonzero(~np.isnan(recording.pv))
    pv, rest = recording.pv[rows], (recording.pv - expected)[rows]
    steps = np.abs(np.diff(pv))
    quantum = float(steps[steps > 0].min(initial=np.inf))
    bad, size = _glitches(pv, rest, quantum), _COARSER
    while size * _WINDOW < 2 * delay:
        whole = len(pv) // size * size
        mean_pv, mean_rest = (series[:whole].reshape(-1, size).mean(axis=1) for series in (pv, rest))
        bad[:whole] |= np.repeat(_glitches(mean_pv, mean_rest, quantum), size)
        size *= _COARSER
    if not bad.any() or bad.mean() > _MOST:
        return recording
    cleaned, first = recording.pv.copy(), recording.time[rows[np.argmax(bad)]]
    cleaned[rows[bad]] = np.nan
    note = f"left out {counted(bad.sum(), 'reading')} where the PV jumps and comes back (first at {first:.10g} s)"
    return replace(recording, pv=cleaned, notes=(*recording.notes, note))


def _glitches(pv: Floats, rest: Floats, quantum: float) -> NDArray[np.bool_]:
    """A median follows any PV that only rises or only falls, so a step that the rough model misses is no glitch."""
    off, pv_off = (series - median_filter(series, _WINDOW, mode="mirror") for series in (rest, pv))
    slope = np.pad(np.diff(pv), 1, mode="edge")
    jumps = np.abs(slope - median_filter(slope, _SLOPE_WINDOW, mode="nearest"))
    # The divisors are those quantiles for white noise of size 1.
    noise = max(float(np.quantile(np.abs(off), 0.8)) / 1.28, float(np.quantile(jumps, 0.9)) / 2.4, quantum / 2)
    bad = np.zeros(len(pv), bool)
    for side in (1, -1):
        runs, _ = label((side * off > _SKIRT * noise) & (side * pv_off > 0))
        peaks = np.unique(runs[(side * off > _PEAK * noise) & (side * pv_off > _SKIRT * noise)])
        spans = find_objects(runs)
        for (run,) in (spans[peak - 1] for peak in peaks):
            bad[run] = jumps[run.start : run.stop + 1].max() > max(_ABRUPT * np.abs(off[run]).max(), _PEAK * noise)
    return bad
