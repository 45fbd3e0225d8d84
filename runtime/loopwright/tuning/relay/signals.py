"""What the experiment knows of the PV and the output so far. Time is counted in samples; no call grows with it."""

import math
from array import array
from collections import deque
from itertools import pairwise

SPIKE = 5.0  # noise standard deviations from the median of the last five readings
TRUSTED = 12  # second differences: among fewer, a pair of spikes can pass for the noise
BLOCKS = 16  # means over which the PV's path is judged


class Series:
    """A signal whose mean over any window costs the same."""

    def __init__(self) -> None:
        self._sums = array("d", [0.0])
        self._origin = 0.0  # summing departures from the first value keeps the digits of a long record

    def __len__(self) -> int:
        return len(self._sums) - 1

    def append(self, value: float) -> None:
        if not len(self):
            self._origin = value
        self._sums.append(self._sums[-1] + value - self._origin)

    def mean(self, start: int, end: int) -> float:
        start = max(start, 0)
        end = max(end, start + 1)
        return self._origin + (self._sums[end] - self._sums[start]) / (end - start)

    def level(self, window: int) -> float:
        now = len(self)
        return self.mean(now - window, now)

    def slope(self, window: int) -> float:
        now = len(self)
        return (self.mean(now - window, now) - self.mean(now - 2 * window, now - window)) / window

    def blocks(self, start: int, end: int, count: int = BLOCKS) -> list[float]:
        """The means over `count` equal parts of a window."""
        edges = [start + (end - start) * i // count for i in range(count + 1)]
        return [self.mean(a, b) for a, b in pairwise(edges)]


class Sensor(Series):
    """The PV without its spikes, and the size of its noise."""

    def __init__(self, coarsest: float) -> None:
        """`coarsest` is the largest change of the reading that could be a single step of its resolution."""
        super().__init__()
        self.latest = math.nan
        self.noise = 0.0
        self.calm = True  # the noise is measured until this is cleared: a briskly cycling PV would pass for noise
        self._coarsest, self._quantum = coarsest, math.inf
        self._recent: deque[float] = deque(maxlen=5)
        self._bends: deque[float] = deque(maxlen=64)

    def read(self, pv: float) -> None:
        recent = self._recent
        if recent and 0 < abs(pv - recent[-1]) < min(self._quantum, self._coarsest):
            self._quantum = abs(pv - recent[-1])
        if len(recent) >= 2 and self.calm:
            self._bends.append(abs(pv - 2 * recent[-1] + recent[-2]))
            # The median second difference of white noise is 1.65 times its size; spikes and trends hardly move it.
            self.noise = sorted(self._bends)[len(self._bends) // 2] / 1.65
        if self._quantum < math.inf:
            self.noise = max(self.noise, self._quantum / 3)
        recent.append(pv)
        if len(recent) == 5:
            median = sorted(recent)[2]
            moving = min(abs(b - a) for a, b in pairwise(recent))
            trusted = len(self._bends) >= TRUSTED or not self.calm
            self.latest = pv if abs(pv - median) <= SPIKE * self.noise * trusted + 3 * moving else median
            while len(self) < 4:  # the first readings had no neighbours to be checked against
                self.append(median)
            self.append(self.latest)

    def noise_of_mean(self, window: int) -> float:
        """Real noise is seldom white for long, so averaging is trusted to divide it by 3 at most."""
        return self.noise / min(math.sqrt(window), 3.0)

    def miss(self) -> None:
        if len(self):
            self.append(self.latest)


def wander(path: list[float]) -> float:
    """How far a random walk as rough as this path would typically stray over its length."""
    bends = sorted(abs(a - 2 * b + c) for a, b, c in zip(path, path[1:], path[2:], strict=False))
    return bends[len(bends) // 2] / 0.67 * math.sqrt(len(path))
