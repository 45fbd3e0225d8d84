"""How a sensor reports: in steps of its resolution, and perhaps less often than it is read."""

import numpy as np
from numpy.typing import NDArray

from loopwright.tuning.fit.structures import Array

FEWEST_CHANGES = 12  # with fewer, the gaps between them can share a period by chance
IN_STEP = 0.9  # the share of those gaps that must be whole periods
SHORTEST_HOLD = 1.4  # samples; a shorter hold repeats too few readings to matter


def resolution(y: Array) -> float:
    """The smallest change of the reading."""
    steps = np.abs(np.diff(y[np.isfinite(y)]))
    return float(steps[steps > 0].min()) if steps.any() else 0.0


def hold_period(y: Array) -> float:
    """The samples from one new reading to the next: 1 unless the readings are held.

    A held reading changes only after whole periods. So may a coarse one on a steady ramp, but that moves one step at a
    time, and its gaps stretch smoothly where the PV slows down.
    """
    steps = np.diff(y)
    changes = np.flatnonzero(np.abs(steps) > 0)
    if len(changes) <= FEWEST_CHANGES:
        return 1.0
    gaps = np.diff(changes)
    shortest = np.quantile(gaps, 0.05, method="lower")
    period = float(gaps[gaps <= shortest + 1].mean())  # one that is no whole number of samples alternates between two
    coarse = np.median(np.abs(steps[changes])) < 1.5 * resolution(y)
    if coarse and shortest < 2:  # it flickers between two steps
        return 1.0
    for trial in (period, float(shortest)):
        slack = min(1.0, trial / 4) if coarse else 1.0
        if trial >= SHORTEST_HOLD and np.mean(np.abs(gaps - trial * np.round(gaps / trial)) <= slack) >= IN_STEP:
            return trial
    return 1.0


def fresh(y: Array, period: float) -> NDArray[np.bool_]:
    """Which readings are new: each change, and then one every `period` for as long as the reading stays the same."""
    index = np.arange(len(y))
    changed = np.append(True, y[1:] != y[:-1])
    age = index - np.maximum.accumulate(np.where(changed, index, 0))
    to_next = np.minimum.accumulate(np.where(changed, index, 2 * len(y))[::-1])[::-1] - index
    return np.asarray(changed | ((age // period > (age - 1) // period) & (to_next > period / 2)))
