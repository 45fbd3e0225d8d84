"""Cutting a loop's error into *swings*, each the way from one turning point to the next.

What counts as a turning point depends on the noise, which is not known, so they are found at several scales at once,
each twice as coarse as the one before. An oscillation shows as regular swings at a scale between the noise and
its own size.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

KEPT = 28
CLEAR = 2.0  # a swing of so many times its scale stands clear of what is finer
REGULAR = 0.25  # the share by which one period may differ from the one before
ROUGHNESS_READINGS = 64  # over which it is averaged
# The standard deviations of the logarithms of the period and of the growth: among swings that gusts make, and the least
# that is believed of any.
CHANCE_PERIOD, CHANCE_GROWTH, LEAST_PERIOD, LEAST_GROWTH = 0.2, 0.4, 0.02, 0.05
DYING = -0.03  # the logarithm of the mean growth


class Swing(NamedTuple):
    time: float  # at which the error had come back from its end by the scale; on a flat top, that is sharper
    size: float
    output: tuple[float, float]  # the ranges that they covered
    setpoint: tuple[float, float]
    readings: int  # how many new ones there had been by then
    iae: float  # and the integral of the error's size


class Scale:
    __slots__ = ("bottom", "direction", "extreme", "high", "low", "regular", "size", "start", "swings", "top")

    def __init__(self, size: float, start: float, extreme: float, direction: int) -> None:
        self.size, self.start, self.extreme, self.direction = size, start, extreme, direction
        self.low = self.bottom = math.inf  # of the output, and of the setpoint, in this swing
        self.high = self.top = -math.inf
        self.swings: deque[Swing] = deque(maxlen=KEPT)  # the latest, as far back as they stand clear
        self.regular = 0  # so many of the last of those keep their period


class Swings:
    """`on_swing` is called with a scale that has just gained one. A filter with `lag` lifts them out of the noise."""

    def __init__(self, finest: float, lag: float, on_swing: Callable[[Scale], None]) -> None:
        self._finest, self._lag, self._on_swing = finest, lag, on_swing
        self._scales: list[Scale] = []
        self._time = self._pv = self._error = self._change = self._iae = 0.0
        self._readings = 0
        self.roughness = 0.0  # the mean second difference of the readings

    def follow(self, now: float, pv: float, setpoint: float, output: float) -> None:
        error, scales = setpoint - pv, self._scales
        if not scales:
            scales.append(Scale(self._finest, error, error, 1))
            self._time, self._pv, self._error = now, pv, error
        error += (self._error - error) * math.exp((self._time - now) / self._lag)
        self._iae += abs(self._error) * (now - self._time)
        if change := pv - self._pv:
            self._readings += 1
            self.roughness += (abs(change - self._change) - self.roughness) / min(self._readings, ROUGHNESS_READINGS)
            self._change = change
        for scale in scales:
            if output < scale.low:
                scale.low = output
            if output > scale.high:
                scale.high = output
            if setpoint < scale.bottom:
                scale.bottom = setpoint
            if setpoint > scale.top:
                scale.top = setpoint
            further = (error - scale.extreme) * scale.direction
            if further > 0:
                scale.extreme = error
            elif further < -scale.size:
                if scale is scales[-1]:  # until now, the next scale would have been just like this one
                    scales.append(Scale(2 * scale.size, scale.start, scale.extreme, scale.direction))
                self._end_swing(scale, now)
                scale.start, scale.extreme, scale.direction = scale.extreme, error, -scale.direction
                scale.low, scale.high, scale.bottom, scale.top = output, output, setpoint, setpoint
            else:
                break  # what does not move one scale moves no coarser one
        self._time, self._pv, self._error = now, pv, error

    def _end_swing(self, scale: Scale, now: float) -> None:
        swings, size = scale.swings, abs(scale.extreme - scale.start)
        if size < CLEAR * scale.size:
            return swings.clear()
        if swings:  # what the filter has taken off a sine
            size *= math.hypot(1, math.pi * self._lag / (now - swings[-1].time))
        scale.regular = min(scale.regular, len(swings)) + 1
        if scale.regular > 3:
            period, before = now - swings[-2].time, swings[-1].time - swings[-3].time
            if abs(period - before) > REGULAR * before + now - self._time:
                scale.regular = 3
        swings.append(Swing(now, size, (scale.low, scale.high), (scale.bottom, scale.top), self._readings, self._iae))
        self._on_swing(scale)


def growths(swings: list[Swing]) -> list[float]:
    """Of each swing over the one a period earlier."""
    return [later.size / earlier.size for earlier, later in zip(swings, swings[2:], strict=False)]


def evidence(swings: list[Swing]) -> float:
    """That the latest swings are a loop's own, and not chance: roughly the logarithm of a likelihood ratio.

    A loop that oscillates keeps its period and its rate of growth, and both wander among swings that gusts make. So
    each swing adds the logarithms of how many times steadier than chance they are. The best run up to now counts.
    """
    best = periods = period_squares = growth = growth_squares = 0.0
    for count, (later, earlier) in enumerate(zip(swings[::-1], swings[-3::-1], strict=False), 1):
        period, grown = math.log(later.time - earlier.time), math.log(later.size / earlier.size)
        periods, period_squares = periods + period, period_squares + period**2
        growth, growth_squares = growth + grown, growth_squares + grown**2
        if count > 2 and growth > DYING * count:
            period_variance = (period_squares - periods**2 / count) / (count - 1) + LEAST_PERIOD**2
            growth_variance = (growth_squares - growth**2 / count) / (count - 1) + LEAST_GROWTH**2
            steadier = CHANCE_PERIOD * CHANCE_GROWTH / math.sqrt(period_variance * growth_variance)
            best = max(best, (count - 1) * math.log(steadier))
    return best
