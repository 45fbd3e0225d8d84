"""Spikes out of a record, and a long record made short."""

import numpy as np
from scipy.ndimage import median_filter

from loopwright.tuning.fit.readings import resolution
from loopwright.tuning.fit.structures import Array

SPIKE = 4.5  # standard deviations from its neighbours: honest noise gets there once in 150,000 readings
NEIGHBOURS = 7  # a median of this many outvotes three spikes together


def without_spikes(y: Array, expected: Array | None = None) -> Array:
    """`y` with NaN for each reading that stands out from its neighbours, once what was `expected` is taken off."""
    seen = np.flatnonzero(np.isfinite(y))
    rest = y[seen] if expected is None else y[seen] - expected[seen]
    bends = np.abs(np.diff(rest, 2))
    # A quantised PV that mostly sits still has no typical bend, yet its single steps are no spikes.
    noise = max(float(np.quantile(bends, 0.75)) / 2.82, resolution(y) / 3)  # 2.82: for white noise of size 1
    # At a sharp peak an honest reading stands above its neighbours by what the PV moves in two samples.
    moving = median_filter(np.abs(np.diff(rest, prepend=rest[0])), NEIGHBOURS, mode="mirror")
    allowed = SPIKE * noise + 3 * np.maximum(moving - 1.5 * noise, 0.0)
    cleaned = y.copy()
    cleaned[seen[np.abs(rest - median_filter(rest, NEIGHBOURS, mode="mirror")) > allowed]] = np.nan
    return cleaned


def decimate(u: Array, y: Array, factor: int) -> tuple[Array, Array]:
    """Means over blocks of an odd number of samples: of the output held after each instant, and of the PV around it."""
    blocks = len(u) // factor
    around = np.append(np.full(factor // 2, np.nan), y)[: blocks * factor].reshape(blocks, factor)
    counts = np.isfinite(around).sum(axis=1)
    means = np.where(2 * counts > factor, np.nansum(around, axis=1) / np.maximum(counts, 1), np.nan)
    return u[: blocks * factor].reshape(blocks, factor).mean(axis=1), means
