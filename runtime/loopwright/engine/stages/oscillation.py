"""Noticing a sustained oscillation by the regularity of its swings, and telling its likely cause by its shape."""

import cmath
import math
from collections.abc import Iterable
from itertools import islice, pairwise
from statistics import fmean

from loopwright.control.gains import Gains
from loopwright.durations import DAY, in_words
from loopwright.engine.spec import Alarm, Cause, LoopSpec
from loopwright.engine.stages.swings import REGULAR, Scale, Swing, Swings, evidence, growths
from loopwright.engine.words import amount

FINEST = 0.002  # of the proportional band
SMOOTHING, SMOOTHED_SAMPLES = 1 / 16, 8  # the error's filter: a share of the integral time, and at most so many samples
SMALL, MODERATE, LARGE, VIOLENT = 0.02, 0.125, 0.25, 0.5  # swings of the output, as shares of its span
FEW, SEVERAL = 5, 8  # regular swings: the least that are judged, and that show growth
# Disturbances make regular swings by chance, so the less the output moves, the more `evidence` it takes.
FOR_MODERATE, FOR_SMALL = 5.0, 25.0
# A swing over an earlier one. Less than the first is dying away, and more than the last may be the answer to a step.
SUSTAINED, GROWING, SUDDEN = 0.8, 1.07, 4.0
# Neither white noise nor the steps of a sensor swing by so many times their roughness; nor by half of that, with so
# many readings a period.
ROUGH, SLOW_READINGS = 4.0, 16
QUICKEST = 0.5  # of the integral time; small swings that are quicker than this are waves, or a pump's strokes
FREEING = 1.5  # integral times; it is the integral that frees a stuck valve, so its cycle takes longer than this
DEAD_BANDS = 3.0  # a PV is meant to drift from one edge of its dead band to the other
BUSY = 0.12  # the mean error is a quarter of a swing or more; with less than this, the loop rests between upsets
FOLLOWING = 1 / 3  # a setpoint that goes to and fro by this share of a swing explains it
# A linear loop swings as a sine. A valve that jumps puts corners into it: a triangle has a distortion of 0.39.
DISTORTED, HARMONICS, SHAPE_POINTS, SHAPE_TRIES = 0.28, 5, 48, 3
ENDED = 2.5  # periods without a swing of half the size


class _Shape:
    """One period of the error, from a swing of `scale` to the next but one."""

    def __init__(self, scale: Scale, period: float, tries: int = 1) -> None:
        self.scale, self.tries, self.swings_left, self._spacing = scale, tries, 2, period / SHAPE_POINTS
        self._time = scale.swings[-1].time
        self._areas = [(self._time, 0.0)]  # under the error, up to each time from the one before
        self._area = 0.0

    def add(self, now: float, error: float) -> None:
        self._area, self._time = self._area + error * (now - self._time), now
        if now - self._areas[-1][0] >= self._spacing or not self.swings_left:
            self._areas.append((now, self._area))
            self._area = 0.0

    @property
    def length(self) -> float:
        return self._time - self._areas[0][0]

    def distortion(self) -> float:
        """The harmonics of the error's slope, over its fundamental."""
        frequency = math.tau / self.length
        pieces = [
            (start, end, area / (end - start)) for (start, _), (end, area) in pairwise(self._areas) if end > start
        ]
        first, *others = (
            abs(sum(level * (cmath.rect(1, rate * end) - cmath.rect(1, rate * start)) for start, end, level in pieces))
            for rate in (order * frequency for order in range(1, HARMONICS + 1))
        )
        return math.hypot(*others) / (first or math.inf)


class OscillationWatch:
    """For one stretch in auto with the same parameters. A setpoint that comes from outside is `stepped`: its ramps are
    staircases, which make swings of their own.
    """

    def __init__(self, spec: LoopSpec, gains: Gains, stepped: bool) -> None:
        self._spec, self._gains, self._stepped = spec, gains, stepped
        self._span = spec.output_limits[1] - spec.output_limits[0]
        lag = min(SMOOTHING * gains.ti, SMOOTHED_SAMPLES * spec.dt)
        self._swings = Swings(FINEST * self._span / abs(gains.kp), lag, self._take_swing)
        self.found: tuple[float, float] | None = None  # the period and size of an oscillation
        self._facts, self._ends_at = "", 0.0
        self._shape: _Shape | None = None
        self._alarm: Alarm | None = None

    def check(self, now: float, pv: float, setpoint: float, output: float, gains: Gains) -> Alarm | None:
        """`gains` are those in force, which a schedule may change."""
        self._gains = gains
        self._swings.follow(now, pv, setpoint, output)
        if not self.found:
            return None
        if shape := self._shape:
            shape.add(now, setpoint - pv)
            if not shape.swings_left:
                period = self.found[0]
                if abs(shape.length - period) > REGULAR * period and shape.tries < SHAPE_TRIES:  # noise has cut it
                    self._shape = _Shape(shape.scale, period, shape.tries + 1)
                else:
                    self._conclude(sticking=shape.distortion() > DISTORTED)
        if now > self._ends_at:
            self.found = self._shape = self._alarm = None
        return self._alarm

    def _take_swing(self, scale: Scale) -> None:
        if self.found:
            (period, size), swing = self.found, scale.swings[-1]
            if swing.size > size / 2:
                self._ends_at = swing.time + ENDED * period
            if self._shape and self._shape.scale is scale:
                self._shape.swings_left -= 1
        elif (wild := self._is_wild(scale)) or scale.regular >= FEW:
            self._judge(scale, list(scale.swings)[-(SEVERAL if wild else scale.regular) :], wild)

    def _is_wild(self, scale: Scale) -> bool:
        """A loop that is unstable at several periods at once keeps none of them, but goes from limit to limit."""
        low, high = self._spec.output_limits
        periods = map(_cover, pairwise(swing.output for swing in islice(reversed(scale.swings), SEVERAL)))
        return len(scale.swings) >= SEVERAL and all(bottom <= low and top >= high for bottom, top in periods)

    def _judge(self, scale: Scale, swings: list[Swing], wild: bool) -> None:
        spec = self._spec
        period, size = (swings[-1].time - swings[-5].time) / 2, (swings[-1].size + swings[-2].size) / 2
        low, high = _cover(swing.output for swing in swings[-2:])
        moved = (high - low) / self._span
        if (
            moved < SMALL
            or not (wild or self._is_sustained(swings, period, moved))
            or self._is_explained(swings, period)
        ):
            return
        self.found, self._ends_at = (period, size), swings[-1].time + ENDED * period
        self._facts = (
            f"the loop oscillated with a period of {in_words(period)}: the PV swung by {amount(size, spec.unit, 2)}, "
            f"and the output from {amount(low, '', 3)} to {amount(high, spec.output_unit, 3)}"
        )
        # Friction keeps its swings small and even. Those of an unstable loop grow until they meet a limit.
        limited = low <= spec.output_limits[0] or high >= spec.output_limits[1]
        quick, growing = period < FREEING * self._gains.ti, min(growths(swings[-FEW:])) > GROWING
        if spec.pulses or limited or moved >= VIOLENT or quick or growing:
            self._conclude(sticking=False)
        else:
            self._shape = _Shape(scale, period)

    def _is_sustained(self, swings: list[Swing], period: float, moved: float) -> bool:
        gains, size = self._gains, min(swing.size for swing in swings[-2:])
        if swings[-1].size < SUSTAINED * max(swings[-2].size, swings[-3].size, swings[-5].size):
            return False
        slow = swings[-1].readings - swings[-3].readings >= SLOW_READINGS
        noise = ROUGH * self._swings.roughness / (2 if slow else 1)
        if size < noise:  # or a period of a few samples
            periods = map(_cover, pairwise(swing.output for swing in swings[-FEW:]))
            return all(high - low >= VIOLENT * self._span for low, high in periods)
        # A step of the load or the setpoint makes two swings, and the noise before it may have been regular.
        if min(swing.size for swing in swings[-4:]) < noise:
            return False
        if self._asked(size, period, moved) >= LARGE and size < SUDDEN * swings[-4].size:
            return True
        asked = self._asked(min(swing.size for swing in swings[-3:]), period, moved)  # three, since a step makes two
        if period < QUICKEST * gains.ti:
            return asked >= MODERATE and len(swings) >= SEVERAL and min(growths(swings[-SEVERAL:])) > GROWING
        return asked >= SMALL and evidence(swings) >= (FOR_MODERATE if asked >= MODERATE else FOR_SMALL)

    def _asked(self, size: float, period: float, moved: float) -> float:
        """How far a swing of this size asks the output to move. How far it `moved` is widened by noise, and narrowed by
        its limits. But an error that is no sine asks less of the integral, and `moved` shows that.
        """
        proportional = size * abs(self._gains.kp) / self._span
        return min(proportional * math.hypot(1, period / (math.tau * self._gains.ti)), max(proportional, moved))

    def _is_explained(self, swings: list[Swing], period: float) -> bool:
        """Whether something other than the feedback makes these swings."""
        spec, sizes = self._spec, [swing.size for swing in swings[-4:]]
        bottom, top = _cover(swing.setpoint for swing in swings[-2:])
        # A ramp moves the setpoint on by as much in each period. A step does so only once.
        middles = (sum(swing.setpoint) / 2 for swing in swings[-5::2])
        ramp = 0 if self._stepped else min(abs(later - earlier) for earlier, later in pairwise(middles))
        return (
            top - bottom - ramp > FOLLOWING * swings[-1].size
            or swings[-1].iae - swings[-5].iae < BUSY * fmean(sizes) * 2 * period
            or (spec.pulses is not None and period < 1.5 * spec.pulses.period * spec.dt)  # their ripple
            or min(sizes) < DEAD_BANDS * spec.deadband
            or abs(period - DAY) < REGULAR * DAY  # the weather, or the shifts
        )

    def _conclude(self, sticking: bool) -> None:
        verdict = (
            "It looks like a sticking valve, which gains cannot mend"
            if sticking
            else "It looks like the tuning: unless the load swings so, lower kp, raise ti, or tune the loop again"
        )
        self._shape, self._alarm = None, Alarm(Cause.OSCILLATION, f"{self._facts}. {verdict}")


def _cover(ranges: Iterable[tuple[float, float]]) -> tuple[float, float]:
    lows, highs = zip(*ranges, strict=True)
    return min(lows), max(highs)
