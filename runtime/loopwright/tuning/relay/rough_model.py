"""A rough model, made while the test runs, that tells whether the cycles so far are enough.

Two kinds of plant hide from quick cycles. PI gains are decided where the plant lags by about 130 degrees, and a relay
cycles near 180: with two slow lags and little delay those frequencies are a decade apart. And a relay can cycle on an
inverse response alone, with the wrong sign. Both show themselves once the PV has also moved slowly.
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
LITTLE_DELAY = 0.1  # of the period
ZERO_GAIN = 3.0  # a zero is believed when it divides the squared error by this


def needs_slow_movement(pv: Series, outputs: Series, period: int, sign: int) -> Generator[None, None, bool]:
    """Fits y'' + a1 y' + a0 y = b0 u + b1 u', delayed and integrated twice. Yields so that no scan pays for it all."""
    end = len(outputs)
    span = min(end, 3 * period)
    width = max(span // POINTS, 1)
    start = end - span // width * width
    y = pv.blocks(start, end, span // width)
    once = _integral([value - y[0] for value in y])
    basis: list[list[float]] = []
    for power in range(3):  # any initial state, and a load
        basis.append(_unit(_less([float(i**power) for i in range(len(y))], basis)))
    yield
    y, once, twice = _less(y, basis), _less(once, basis), _less(_integral(once), basis)
    rest = outputs.mean(0, 1)
    plain, with_zero = [], []
    for delay in sorted({round(period / 2 * (i / DELAYS) ** 1.5) for i in range(DELAYS + 1)}):
        yield
        edges = range(start - delay, end - delay, width)
        u = _integral([(outputs.mean(at, at + width) - rest) * min(1 + at / width, 1) * (at > -width) for at in edges])
        columns = [once, twice, _less(_integral(u), basis), _less(u, basis)]
        yield
        plain.append((*_regress(y, columns[:3]), delay))
        yield
        with_zero.append(_regress(y, columns))
    (error, (a1, a0, _), delay), (zero_error, weights) = min(plain), min(with_zero)
    if ZERO_GAIN * zero_error < error and _inverse(weights, sign):
        return True
    w = 2 * math.pi / (period * COVERED) * width
    lagging = math.atan2(abs(a1) * w, -a0 - w * w) + w * delay / width
    return bool(delay < LITTLE_DELAY * period and lagging > PI_LAG)


def _inverse(weights: list[float], sign: int) -> bool:
    """Whether the PV ends up against the relay's sign, through a zero that no unstable pole cancels."""
    a1, a0, b0, b1 = -weights[0], -weights[1], weights[2], weights[3]
    if not b0 * sign < 0 < b1 * sign:
        return False
    zero = -b0 / b1
    return zero * zero + a1 * zero + a0 > 0.5 * (zero * zero + abs(a1) * zero + abs(a0))


def _regress(target: list[float], columns: list[list[float]]) -> tuple[float, list[float]]:
    """The least squared error, and the weights that give it. By Gram-Schmidt."""
    axes: list[list[float]] = []
    for column in columns:
        axes.append(_unit(_less(column, axes)))
    misfit, weights = _less(target, axes), [0.0] * len(columns)
    for i in reversed(range(len(columns))):
        later = sum(weights[j] * _dot(columns[j], axes[i]) for j in range(i + 1, len(columns)))
        weights[i] = (_dot(target, axes[i]) - later) / (_dot(columns[i], axes[i]) or math.inf)
    return _dot(misfit, misfit), weights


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
