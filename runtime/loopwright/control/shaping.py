"""Signal shaping around the controller: ramps, the PV filter, and time-proportioned on/off output."""

import math


def toward(value: float, target: float, step: float) -> float:
    """`value` moved to `target`, by at most `step`."""
    return target if abs(target - value) <= step else value + math.copysign(step, target - value)


class LowPass:
    """A first-order filter that starts at its first sample."""

    def __init__(self, time_constant: float, dt: float) -> None:
        self._share = -math.expm1(-dt / time_constant)
        self.value = math.nan

    def step(self, sample: float) -> float:
        """The filtered value; NaN for a bad sample, which leaves the filter as it is."""
        if not math.isfinite(sample):
            return math.nan
        moved = self.value + self._share * (sample - self.value)
        self.value = moved if math.isfinite(moved) else sample
        return self.value


class TimeProportioner:
    """Turns a duty from 0 to 1 into one pulse a period. All times are counted in samples.

    On-time that rounding or the minimum times withhold is carried to later periods, so the mean is right at any duty.
    """

    def __init__(self, period: int, min_on: int, min_off: int) -> None:
        self.period, self._min_on, self._min_off = period, min_on, min_off
        self.duty = math.nan  # of the present period, as it is really applied
        self._start = self._switched = -math.inf
        self._carried = 0.0
        self._pulse = 0
        self._on = False

    def starts_period(self, tick: int) -> bool:
        return tick - self._start >= self.period

    def step(self, duty: float, tick: int) -> bool:
        if self.starts_period(tick):
            self._plan(duty, tick)
        on = tick - self._start < self._pulse
        # The plan keeps the minimum times; this also keeps them across a skipped scan or a trip.
        if on != self._on and tick - self._switched >= (self._min_on if self._on else self._min_off):
            self._on, self._switched = on, tick
        return self._on

    def force(self, on: bool, tick: int) -> None:
        """Take note of a switch that could not wait for the minimum time, and begin a new period at the next step."""
        if on != self._on:
            self._on, self._switched = on, tick
        self._start, self._carried = -math.inf, 0.0

    def _plan(self, duty: float, tick: int) -> None:
        wanted = duty * self.period + (self._carried if 0 < duty < 1 else 0.0)
        pulse = min(max(round(wanted), 0), self.period)
        if pulse < self._min_on:
            pulse = 0
        elif self.period - pulse < self._min_off:
            pulse = self.period
        self._start, self._pulse, self._carried, self.duty = tick, pulse, wanted - pulse, pulse / self.period
