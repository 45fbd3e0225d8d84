"""Lateness and scan time, measured on every scan in bounded memory."""

from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import accumulate

_GROWTH = 1.05  # from one bin to the next: quantiles are right to 5 %
_EDGES = [round(1000 * _GROWTH**k) for k in range(380)]  # in nanoseconds, from 1 µs to about 100 s


@dataclass(slots=True)
class Histogram:
    counts: dict[int, int] = field(default_factory=dict)  # by bin; few are in use, and there may be hundreds of lines
    worst: int = 0

    def add(self, nanoseconds: int) -> None:
        index = bisect_left(_EDGES, nanoseconds)
        self.counts[index] = self.counts.get(index, 0) + 1
        if nanoseconds > self.worst:
            self.worst = nanoseconds

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Several times quicker than the default, and each line's are pickled again and again."""
        return Histogram, (self.counts, self.worst)

    def quantile(self, share: float) -> float:
        """In seconds, rounded up to the edge of its bin."""
        bins = sorted(self.counts) or [0]
        totals = list(accumulate(self.counts.get(index, 0) for index in bins))
        return min([*_EDGES, self.worst][bins[bisect_left(totals, share * totals[-1])]], self.worst) / 1e9

    def summary(self) -> dict[str, float]:
        return {"p50": self.quantile(0.5), "p99": self.quantile(0.99), "max": self.worst / 1e9}


@dataclass(slots=True)
class Timing:
    lateness: Histogram = field(default_factory=Histogram)
    scan_time: Histogram = field(default_factory=Histogram)
    overruns: int = 0  # deadlines that were skipped

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Timing, (self.lateness, self.scan_time, self.overruns)

    @property
    def scans(self) -> int:
        return sum(self.scan_time.counts.values())
