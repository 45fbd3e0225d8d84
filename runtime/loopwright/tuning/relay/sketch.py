"""A rough model, made while the test runs, that tells whether the cycles so far are enough.

PI gains are decided where the plant lags by about 130 degrees, and a relay cycles near 180. For most plants the two
frequencies are close. For one with two slow lags and little delay they are a decade apart, and the gains stay uncertain
until the PV has also moved slowly.
"""

import math
from collections.abc import Generator
from itertools import accumulate
from operator import mul

from loopwright.tuning.relay.signals import Series

POINTS = 48  # means that stand for the record
DELAYS = 12  # tried, from none to half a period
COVERED = 2.5  # a fit can be trusted down to the frequency of the cycles divided by this
PI_LAG = math.radians(135)


def needs_slow_movement(pv: Series, outputs: Series, period: float) -> Generator[None, None, bool]:
    """Fits y'' + a1 y' + a0 y = b u(t - delay), integrated twice. It yields often, so that no scan pays for all of it."""
    end = len(outputs)
    width = max(min(end, round(2 * period)) // POINTS, 1)
    count = min(end, round(2 * period)) // width
    start = end - count * width
    y = pv.blocks(start, end, count)
    once = _integral([value - y[0] for value in y])
    basis: list[list[float]] = []
    for column in [[1.0] * count, [float(i) for i in range(count)], [float(i * i) for i in range(count)]]:
        basis.append(_unit(_less(column, basis)))
    yield
    y, once, twice = _less(y, basis), _less(once, basis), _less(_integral(once), basis)
    rest = outputs.mean(0, 1)
    best = (math.inf, 0.0, 0.0, 0)
    for delay in sorted({round(period / 2 * (i / DELAYS) ** 1.5) for i in range(DELAYS + 1)}):
        yield
        starts = range(start - delay, end - delay, width)
        u = [(outputs.mean(at, at + width) - rest) * min(1 + at / width, 1) if at > -width else 0.0 for at in starts]
        drive = [_unit(_less(_integral(_integral(u)), basis))]
        target, first, second = (_less(column, drive) for column in (y, once, twice))
        both = [_unit(second)]
        alone = _less(first, both)
        a1 = -_dot(target, alone) / (_dot(alone, alone) or math.inf)
        target = [value + a1 * other for value, other in zip(target, first, strict=True)]
        a0 = -_dot(target, second) / (_dot(second, second) or math.inf)
        misfit = _less(target, both)
        best = min(best, (_dot(misfit, misfit), a1, a0, delay))
    _, a1, a0, delay = best
    w = 2 * math.pi / (period * COVERED) * width
    return delay < period / 10 and math.atan2(abs(a1) * w, a0 - w * w) + w * delay / width > PI_LAG


def _integral(values: list[float]) -> list[float]:
    """At the middle of each block."""
    return [total - value / 2 for total, value in zip(accumulate(values), values, strict=True)]


def _dot(a: list[float], b: list[float]) -> float:
    return float(sum(map(mul, a, b)))


def _unit(values: list[float]) -> list[float]:
    norm = math.hypot(*values) or math.inf
    return [value / norm for value in values]


def _less(values: list[float], basis: list[list[float]]) -> list[float]:
    """What is left when the parts along these orthonormal vectors are taken out."""
    for axis in basis:
        along = _dot(values, axis)
        values = [value - along * part for value, part in zip(values, axis, strict=True)]
    return values
