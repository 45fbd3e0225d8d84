"""The lateness and length of every scan, summed up in bounded memory."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from math import expm1, inf, log, log1p

from loopwright.engine.messages import ScanTime

_BIN = log(1.05)  # the width of one, on a logarithmic scale: quantiles are right to 5 %
_BINS = 380  # from 1 µs to about 100 s; the last takes all beyond that


class Histogram:
    __slots__ = ("_counts", "_first", "_last", "worst")

    def __init__(self) -> None:
        self._counts = array("Q", [0]) * _BINS
        self._first, self._last = _BINS, 0  # the bins in use lie between these
        self.worst = 0

    def add(self, nanoseconds: int) -> None:
        index = int(log1p(nanoseconds / 1000) / _BIN)
        if not self._first <= index < self._last:
            index = min(index, _BINS - 1)
            self._first, self._last = min(self._first, index), max(self._last, index)
            self.worst = max(self.worst, nanoseconds)
        self._counts[index] += 1

    @property
    def total(self) -> int:
        return sum(self._used())

    def quantile(self, share: float) -> float:
        """In seconds, rounded up to the edge of its bin."""
        totals = list(accumulate(self._used())) or [0]
        bins = self._first + bisect_left(totals, share * totals[-1]) + 1
        return min(1000 * expm1(bins * _BIN) if bins < _BINS else inf, self.worst) / 1e9

    def summary(self) -> dict[str, float]:
        return {"p50": self.quantile(0.5), "p99": self.quantile(0.99), "max": self.worst / 1e9}

    def _used(self) -> "array[int]":
        return self._counts[self._first : self._last + 1]


@dataclass(slots=True)
class Timing:
    lateness: Histogram = field(default_factory=Histogram)
    scan_time: Histogram = field(default_factory=Histogram)
    overruns: int = 0

    @property
    def scans(self) -> int:
        return self.scan_time.total


def count_scans(lines: Mapping[str, Timing], scans: Iterable[ScanTime]) -> None:
    for line, lateness, length, overruns in scans:
        if timing := lines.get(line):  # unless a reload is removing it
            timing.lateness.add(lateness)
            timing.scan_time.add(length)
            timing.overruns = overruns
