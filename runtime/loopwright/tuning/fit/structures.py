"""The model structures that compete to explain a record. Time is counted in samples.

A structure's shape holds the parameters that enter non-linearly, each as a logarithm, so that one step size suits them
all: the delay, then the lag, then the frequency and damping of a pair of poles. The numerator enters linearly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

DELAY_KNEE = 3.0  # the delay is searched on a linear scale below this many samples and on a logarithmic one above
SHORTEST_LAG = 0.05  # samples; anything faster has died out by the next reading
LONGEST_LAG = 300.0  # record lengths; anything slower is an integrator
DAMPING = (0.03, 300.0)  # from a resonance to two real lags that are far apart
FASTEST_PAIR = 2.0  # radians a sample; above this a pair of poles would only be fitting aliased noise


@dataclass(frozen=True)
class Structure:
    """(b1 s + b0) e^(-delay s) over a product of s, (s + 1/lag) and (s^2 + 2 damping frequency s + frequency^2)."""

    name: str
    integrator: bool = False
    lag: bool = False
    pair: bool = False
    zero: bool = False

    @property
    def order(self) -> int:
        return self.integrator + self.lag + 2 * self.pair

    @property
    def size(self) -> int:
        """The length of the shape vector."""
        return 1 + self.lag + 2 * self.pair

    def pack(self, delay: float, lag: float = 1.0, frequency: float = 1.0, damping: float = 1.0) -> Array:
        values = [1 + delay / DELAY_KNEE] + [lag] * self.lag + [frequency, damping] * self.pair
        return np.log(values)

    def bounds(self, samples: int) -> tuple[Array, Array]:
        slowest = LONGEST_LAG * samples
        return (
            self.pack(0.0, SHORTEST_LAG, 1 / slowest, DAMPING[0]),
            self.pack(0.7 * samples, slowest, FASTEST_PAIR, DAMPING[1]),
        )

    def delay(self, shape: Sequence[float]) -> float:
        return max(0.0, DELAY_KNEE * math.expm1(shape[0]))

    def poles(self, shape: Sequence[float]) -> list[complex]:
        poles: list[complex] = [0.0] * self.integrator
        if self.lag:
            poles.append(-math.exp(-shape[1]))
        if self.pair:
            frequency, damping = math.exp(shape[1 + self.lag]), math.exp(shape[2 + self.lag])
            root = damping + complex(damping * damping - 1) ** 0.5
            poles += [-frequency * root, -frequency / root]
        return poles


FIRST = Structure("first order", lag=True)
INTEGRATING = Structure("integrating", integrator=True)
SECOND = Structure("second order", pair=True)
INTEGRATING_LAG = Structure("integrating with a lag", integrator=True, lag=True)
SECOND_ZERO = Structure("second order with a zero", pair=True, zero=True)
INTEGRATING_ZERO = Structure("integrating with a lag and a zero", integrator=True, lag=True, zero=True)
THIRD = Structure("third order", lag=True, pair=True)
INTEGRATING_PAIR = Structure("integrating with two lags", integrator=True, pair=True)
THIRD_ZERO = Structure("third order with a zero", lag=True, pair=True, zero=True)

LEAKY = {INTEGRATING_LAG: SECOND, INTEGRATING_ZERO: SECOND_ZERO, INTEGRATING_PAIR: THIRD}
