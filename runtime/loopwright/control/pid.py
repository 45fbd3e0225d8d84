"""A fixed-sample-time 2-DOF PID controller, on plain floats."""

from math import inf, isfinite

from loopwright.control.gains import FILTER_N, Gains


class PID:
    """The controller of `Gains`, sampled every `dt` seconds: trapezoidal integral, backward-difference derivative.

    The output stays within `limits` and moves by at most `rate_limit` a second. Given the `output` that is applied now,
    the first step starts from it; otherwise the integral starts at 0.

    After a step, `p`, `i` and `d` hold the terms and `output` the value returned.
    """

    __slots__ = (
        "_b", "_bumpless", "_c", "_d_gain", "_d_input", "_d_keep", "_dt", "_error", "_fresh", "_gains", "_high",
        "_i_gain", "_kp", "_low", "_manual", "_max_move", "_pv", "_setpoint", "d", "i", "output", "p",
    )  # fmt: skip

    def __init__(
        self,
        gains: Gains,
        dt: float,
        limits: tuple[float, float] = (-inf, inf),
        *,
        rate_limit: float = inf,
        output: float | None = None,
    ) -> None:
        if not 0 < dt < inf:
            raise ValueError(f"dt must be a finite time above 0, not {dt}")
        if not limits[0] < limits[1]:
            raise ValueError(f"limits must be (low, high) with low < high, not {limits}")
        if not rate_limit > 0:
            raise ValueError(f"rate_limit must be above 0, not {rate_limit}")
        self._dt, self._low, self._high = float(dt), float(limits[0]), float(limits[1])
        self._max_move = rate_limit * self._dt
        self.p = self.i = self.d = self._error = self._d_input = self._setpoint = self._pv = 0.0
        self.output = self._clamp(0.0 if output is None else output)
        self._fresh = True  # the last sample is missing, so nothing can be differenced or integrated against it
        self._bumpless = output is not None  # the next step sets the integral so that the output stays
        self._manual = False
        self._load(gains)

    @property
    def gains(self) -> Gains:
        """The gains in use. Setting them causes no bump: the integral takes up the difference."""
        return self._gains

    @gains.setter
    def gains(self, gains: Gains) -> None:
        total = self.p + self.i + self.d
        self._load(gains)
        p = gains.kp * (gains.b * self._setpoint - self._pv)
        d_input = gains.c * self._setpoint - self._pv
        if isfinite(total - p + d_input):
            self.p, self.i, self.d, self._d_input = p, total - p, 0.0, d_input
        else:
            self._fresh = self._bumpless = True

    def set_manual(self, output: float | None = None) -> None:
        """Hold `output`, by default the present one, until `set_auto`."""
        if output is not None:
            self.output = self._clamp(output)
        self._manual = self._fresh = self._bumpless = True

    def set_auto(self) -> None:
        """Go back to control, starting from the manual output."""
        self._manual = False

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0, applied: float | None = None) -> float:
        """Take one sample and return the output: always a finite float within the limits.

        `feedforward` is added to the output. `applied` is what the actuator really did with the last output, where that
        is known; the integral then does not wind up against it. When an input is NaN or infinite the last output is
        held, and the gap adds neither integral nor derivative.
        """
        error = setpoint - pv
        d_input = self._c * setpoint - pv
        p = self._kp * (self._b * setpoint - pv)
        last = self.output
        if self._fresh:
            if self._manual:
                return last
            d = gained = 0.0
            i = last - p - feedforward if self._bumpless else self.i
        else:
            d = self._d_keep * self.d + self._d_gain * (d_input - self._d_input)
            gained = self._i_gain * (error + self._error)
            i = self.i + gained
            if applied is not None:
                i += self._tracking(applied - last)
        wanted = p + i + d + feedforward
        if (wanted + error + d_input) * 0.0 != 0.0:  # NaN or infinite, more cheaply than isfinite on each
            self._fresh = True
            return last

        output = wanted
        if output > self._high:
            output = self._high
        elif output < self._low:
            output = self._low
        if output - last > self._max_move:
            output = last + self._max_move
        elif last - output > self._max_move:
            output = last - self._max_move
        if output != wanted:
            i = self._unwind(i, gained, wanted - output, output - feedforward - (p - self._kp * error))
            if not isfinite(i):
                self._fresh = True
                return last

        self.p = p
        self.i = i
        self.d = d
        self.output = output
        self._error = error
        self._d_input = d_input
        self._setpoint = setpoint
        self._pv = pv
        self._fresh = self._bumpless = False
        return output

    def _unwind(self, i: float, gained: float, excess: float, holding: float) -> float:
        """The integral after a step whose output was limited by `excess`.

        It gives back what it gained beyond the limit. And it never stays past `holding`, where it would keep the output
        limited with no error left: a gain change or a feed-forward step could otherwise leave it there.
        """
        if excess > 0:
            i -= min(excess, max(gained, 0.0))
            return min(i, holding) if self._i_gain and self._at_limit(excess) else i
        i -= max(excess, min(gained, 0.0))
        return max(i, holding) if self._i_gain and self._at_limit(excess) else i

    def _at_limit(self, excess: float) -> bool:
        return self.output == (self._high if excess > 0 else self._low)

    def _tracking(self, shortfall: float) -> float:
        """Back-calculation with the tracking time ti."""
        return shortfall * min(1.0, self._dt / self._gains.ti) if isfinite(shortfall) else 0.0

    def _clamp(self, output: float) -> float:
        if not isfinite(output):
            raise ValueError(f"the output must be a finite number, not {output}")
        return min(max(float(output), self._low), self._high)

    def _load(self, gains: Gains) -> None:
        filter_time = gains.td / FILTER_N
        self._gains, self._kp, self._b, self._c = gains, gains.kp, gains.b, gains.c
        self._i_gain = gains.ki * self._dt / 2
        self._d_keep = filter_time / (filter_time + self._dt)
        self._d_gain = gains.kd / (filter_time + self._dt)
