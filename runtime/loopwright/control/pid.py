"""A fixed-sample-time 2-DOF PID controller, on plain floats."""

from math import inf, isfinite

from loopwright.control.gains import Gains

# After this many missing samples in a row the last good one is too old to take a difference against.
_STALE = 2


class PID:
    """The controller of `Gains`, sampled every `dt` seconds: trapezoidal integral, backward-difference derivative.

    The output stays within `limits` and moves by at most `rate_limit` a second. Given the `output` that is applied now,
    the first step starts from it; otherwise the integral starts at 0.

    After a step, `p`, `i` and `d` hold the terms and `output` the value returned.
    """

    __slots__ = (
        "_b", "_bumpless", "_c", "_d_gain", "_d_input", "_d_keep", "_dt", "_error", "_feedforward", "_gains", "_high",
        "_i_gain", "_kp", "_low", "_manual", "_max_move", "_missed", "_setpoint", "d", "i", "output", "p",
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
        self.p = self.i = self.d = self._error = self._d_input = self._setpoint = self._feedforward = 0.0
        self.output = self._clamp(0.0 if output is None else output)
        self._missed = _STALE
        self._bumpless = output is not None  # the next step sets the integral so that the output stays
        self._manual = False
        self._load(gains)

    @property
    def gains(self) -> Gains:
        """The gains in use. Setting them causes no bump: the integral takes up the difference."""
        return self._gains

    @gains.setter
    def gains(self, gains: Gains) -> None:
        # The integral that gives the same output at zero error, under the new setpoint weight
        same = self.i + (self._kp * (self._b - 1) - gains.kp * (gains.b - 1)) * self._setpoint
        self._load(gains)
        p = gains.kp * (self._error + (gains.b - 1) * self._setpoint)
        d_input = self._error + (gains.c - 1) * self._setpoint
        d = self.d if gains.td else 0.0
        i = self.output - self._feedforward - p - d
        if self.output == self._high:  # at a limit, any integral beyond `i` gives the same output too
            i = max(i, same)
        elif self.output == self._low:
            i = min(i, same)
        if isfinite(i + d_input):
            self.p, self.i, self.d, self._d_input = p, i, d, d_input
        else:
            self._missed, self._bumpless = _STALE, True

    def set_manual(self, output: float | None = None) -> None:
        """Hold `output`, by default the present one, until `set_auto`."""
        if output is not None:
            self.output = self._clamp(output)
        self._missed, self._manual, self._bumpless = _STALE, True, True

    def set_auto(self) -> None:
        """Go back to control, starting from the manual output."""
        self._manual = False

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0, applied: float | None = None) -> float:
        """Take one sample and return the output: always a finite float within the limits.

        `feedforward` is added to the output. `applied` is what the actuator really did with the last output, where that
        is known; the integral then does not wind up against it. When an input is NaN or infinite the last output is
        held, and the gap adds neither integral nor a derivative spike.
        """
        error = setpoint - pv
        d_input = self._c * setpoint - pv
        p = self._kp * (self._b * setpoint - pv)
        last = self.output
        if self._missed < _STALE:
            d = self._d_keep * self.d + self._d_gain * (d_input - self._d_input)
            i = self.i + self._i_gain * (error + self._error)
            if applied is not None:
                i += self._tracking(applied - last)
        elif self._manual:
            return last
        else:
            d = 0.0
            i = last - p - feedforward if self._bumpless else self.i + self._i_gain * error
        output = wanted = p + i + d + feedforward
        if not isfinite(wanted + error + d_input):
            self._missed += 1
            return last

        if output > self._high:
            output = self._high
        elif output < self._low:
            output = self._low
        if output - last > self._max_move:
            output = last + self._max_move
        elif last - output > self._max_move:
            output = last - self._max_move
        if output != wanted and self._i_gain:
            # Anti-windup. The integral gives back what it gained past the limit. Nor does it stay past `holding`, where
            # it would keep the output limited with no error left, as after a gain change or a feed-forward step.
            at_limit = output - feedforward - p - d
            holding = output - feedforward - self._kp * (self._b - 1.0) * setpoint
            if wanted > output:
                i = min(i, max(at_limit, min(self.i, holding)))
            else:
                i = max(i, min(at_limit, max(self.i, holding)))
            if not isfinite(i):
                i = self.i

        if self._missed:
            self._missed, self._bumpless = 0, False
        self.p = p
        self.i = i
        self.d = d
        self.output = output
        self._error = error
        self._d_input = d_input
        self._setpoint = setpoint
        self._feedforward = feedforward
        return output

    def _tracking(self, shortfall: float) -> float:
        """Back-calculation with the tracking time ti, which leaves the integral at the applied output."""
        return shortfall * min(1.0, self._dt / self._gains.ti) if isfinite(shortfall) else 0.0

    def _clamp(self, output: float) -> float:
        if not isfinite(output):
            raise ValueError(f"the output must be a finite number, not {output}")
        return min(max(float(output), self._low), self._high)

    def _load(self, gains: Gains) -> None:
        filter_time = gains.td / gains.n
        self._gains, self._kp, self._b, self._c = gains, gains.kp, gains.b, gains.c
        self._i_gain = gains.ki * self._dt / 2
        self._d_keep = filter_time / (filter_time + self._dt)
        self._d_gain = gains.kd / (filter_time + self._dt)
