"""What a reading holds besides the plant's response, and how to whiten it. Time is counted in samples.

The noise is white, plus a first-order (Ornstein-Uhlenbeck) part for a damped or coarse sensor, plus a random walk for
every slow disturbance. Differencing removes the walk's memory, and a second, weighted difference that of the
first-order part. What is left has a banded covariance, whatever gaps lie between the readings, and whitening by its
Cholesky factor makes least squares the maximum-likelihood fit.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpbtrf, dtbtrs

from loopwright.tuning.fit.structures import Array

FEWEST_WAVES = 8  # in a record: anything slower cannot be told from the test's own cycles
WAVE_EVIDENCE = 40.0  # times the power at the frequencies around it; noise alone reaches about 12
PADDING = 32  # times the record's length: finds a wave's frequency closely enough that it stays in step to the end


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


def wave_in(error: Array, output: Array) -> float:
    """The frequency of a steady ripple in a model's `error`, in radians a sample, or 0 if there is none.

    A ripple is a line in the spectrum. One that the output has too is the plant's own doing.
    """

    def power(signal: Array) -> Array:
        return np.abs(np.fft.rfft(signal - signal.mean(), PADDING * len(signal))) ** 2

    def prominence(spectrum: Array) -> float:
        return float(spectrum[peak] / (np.median(spectrum[max(peak - lowest, 0) : peak + lowest]) + 1e-300))

    seen = np.flatnonzero(np.isfinite(error))
    spectrum, lowest = power(np.diff(np.interp(np.arange(len(error)), seen, error[seen]))), FEWEST_WAVES * PADDING
    if len(spectrum) <= 2 * lowest:
        return 0.0
    peak = lowest + int(np.argmax(spectrum[lowest:]))
    if prominence(spectrum) < WAVE_EVIDENCE * max(prominence(power(np.diff(output))) / 4, 1.0):
        return 0.0
    return 2 * math.pi * peak / (PADDING * (len(error) - 1))
