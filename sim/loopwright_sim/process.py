"""A plant as a controller meets it: behind a valve and a sensor, and under a load."""

import math
from random import Random

from loopwright_sim.plant import Plant


class Process:
    def __init__(
        self, plant: Plant, *, output: float = 0.0, noise: float = 0.0, resolution: float = 0.0, seed: int = 0
    ) -> None:
        self.plant = plant
        self.output = self.position = float(output)
        self.load = 0.0
        self.noise, self.resolution = noise, resolution
        self._gauss = Random(seed).gauss

    def write(self, u: float) -> None:
        if math.isfinite(u):
            self.output = self.position = u

    def advance(self, span: float) -> None:
        self.plant.advance(self.position + self.load, span)

    def read(self) -> float:
        value = self.plant.pv
        if self.noise:
            value += self._gauss(0.0, self.noise)
        if self.resolution and math.isfinite(steps := value / self.resolution):
            value = round(steps) * self.resolution
        return value
