"""What a reading holds besides the plant's response, and how to whiten it. Time is counted in samples.

The noise is white, plus a first-order (Ornstein-Uhlenbeck) part for a damped or coarse sensor, plus a random walk for
every slow disturbance. Differencing removes the walk's memory, and a second, weighted difference that of the
first-order part. What is left has a banded covariance, whatever gaps lie between the readings, and whitening by its
Cholesky factor makes least squares the maximum-likelihood fit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpbtrf, dtbtrs

from loopwright.tuning.fit.structures import Array


@dataclass(frozen=True)
class Noise:
    """Variances are over that of the white noise."""

    wander: float = 0.0  # the variance that the random walk gains in a sample
    colour: float = 0.0  # the variance of the first-order part
    memory: float = 1.0  # its correlation time


class Whitener:
    """Turns the values at the samples `seen` into one fewer, which are independent if they are this `noise`."""

    def __init__(self, noise: Noise, seen: NDArray[np.intp]) -> None:
        self._seen, gaps = seen, np.diff(seen)
        self._carried = None
        bands = [2 + noise.wander * gaps, -np.ones(len(gaps))]
        if noise.colour:
            kept = np.exp(-gaps / noise.memory)
            fresh = noise.colour * (1 - kept**2)
            # Row k is y[k+1] - y[k], less `carried` times the difference before it.
            carried = np.append(0.0, (1 - kept[1:]) * kept[:-1] / (1 - kept[:-1]))
            older = np.append(0.0, kept[1:] - 1 - carried[1:])  # its weight on what was fresh one reading earlier
            after, walk = np.roll(carried, -1), noise.wander * gaps
            diagonal = 1 + (1 + carried) ** 2 + carried**2 + walk + fresh
            diagonal += carried**2 * np.roll(walk, 1) + older**2 * np.roll(fresh, 1)
            diagonal[0] += noise.colour * (1 - kept[0]) ** 2
            beside = -(1 + after) - (1 + carried) * after - after * walk + np.roll(older, -1) * fresh
            bands, self._carried = [diagonal, beside, np.roll(carried, -2)], carried[1:]
        self._factor, _ = dpbtrf(bands, lower=1)
        self.log_determinant = 2 * float(np.log(self._factor[0]).sum())

    def __call__(self, rows: Array) -> Array:
        seen = rows.take(self._seen, axis=1)
        steps = seen[:, 1:] - seen[:, :-1]
        if self._carried is not None:
            steps[:, 1:] -= self._carried * steps[:, :-1]
        whitened: Array = dtbtrs(self._factor, steps.T, uplo="L", overwrite_b=1)[0].T
        return whitened
