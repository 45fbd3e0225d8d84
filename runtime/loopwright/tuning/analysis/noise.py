"""How much the PV's noise shakes the output."""

import math
from functools import cached_property

import numpy as np

from loopwright.control.gains import Gains
from loopwright.tuning.analysis.frequency import Band, Path

POINTS = 200  # frequencies: the sum is within 1 % of the integral
SLOWEST = 1e-5  # of the Nyquist frequency


class NoisePath:
    """White noise of this standard deviation on the PV of a sampled loop."""

    def __init__(self, path: Path, noise: float) -> None:
        self._path, self._noise = path, noise

    @cached_property
    def _band(self) -> Band:
        return Band(self._path, np.geomspace(SLOWEST, 1, POINTS) * math.pi / (self._path.dt or 1.0))

    def output_noise(self, gains: Gains) -> float:
        """The standard deviation of the output. A continuous loop has none that is finite, so 0 stands for it."""
        if not (self._noise and self._path.dt):
            return 0.0
        band = self._band
        controller = band.controller(gains) * band.filter
        power = np.abs(controller / (1 + controller * band.plant)) ** 2
        return self._noise * math.sqrt(float((power[1:] + power[:-1]) @ np.diff(band.w)) / 2 / band.w[-1])
