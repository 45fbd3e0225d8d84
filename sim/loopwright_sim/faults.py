"""Ways in which a sensor fails. Each turns a healthy reading into what the failed sensor reports."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

SensorFault = Callable[[float, float], float]  # (healthy reading, seconds since the failure) -> reading


@dataclass
class Frozen:
    """Reports `value` for ever, which may be NaN; without one, its first reading."""

    value: float | None = None

    def __call__(self, reading: float, age: float) -> float:
        if self.value is None:
            self.value = reading
        return self.value


@dataclass(frozen=True)
class Drift:
    rate: float  # PV units a second

    def __call__(self, reading: float, age: float) -> float:
        return reading + self.rate * age


class Spikes:
    """Each reading is off by `size`, up or down, with the given probability."""

    def __init__(self, size: float, probability: float, seed: int = 0) -> None:
        self._size, self._probability = size, probability
        self._random = Random(f"spikes {seed}")  # a stream apart from that of the noise with the same seed

    def __call__(self, reading: float, age: float) -> float:
        if self._random.random() < self._probability:
            return reading + self._random.choice((-self._size, self._size))
        return reading
