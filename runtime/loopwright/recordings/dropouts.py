"""Readings that are a failed sensor's code, such as -127, 0 or 3276.7, and not a measurement."""

import numpy as np
from numpy.typing import NDArray

from loopwright.recordings.numbers import Floats
from loopwright.recordings.options import Remarks, counted

_MOST = 0.3  # of the readings; a value held for longer is a state of the process
_USUAL_OUTPUTS = 0.1, 0.9  # quantiles


def without_dropouts(pv: Floats, output: Floats, lines: NDArray[np.int64], remarks: Remarks) -> Floats:
    """NaN for an extreme value that lies further from all the others than they do from each other.

    A flow that is 0 while its valve is shut looks the same, but for an output that the other rows do not have.
    """
    for extreme in (np.nanmin(pv), np.nanmax(pv)):
        coded = pv == extreme
        others = ~coded & ~np.isnan(pv)
        if coded.sum() > _MOST * (coded.sum() + others.sum()):
            continue
        low, high = np.quantile(output[others], _USUAL_OUTPUTS)
        if np.abs(pv[others] - extreme).min() > np.ptp(pv[others]) > 0 and low <= np.median(output[coded]) <= high:
            remarks.warnings.append(
                f"left out {counted(coded.sum(), 'reading')} of exactly {extreme:g}, far from all others, "
                f"as a sensor fault (the first is line {lines[np.argmax(coded)]})"
            )
            pv = np.where(coded, np.nan, pv)
    return pv
