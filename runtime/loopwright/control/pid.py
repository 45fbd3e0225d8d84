"""A fixed-sample-time 2-DOF PID controller, on plain floats."""

from math import inf, isfinite

from loopwright.control.gains import Gains
from loopwright.control.shaping import RateLimiter

# After this many missing samples in a row the last good one is too old to take a difference against.
_STALE = 2


class PID:
    """The controller of `Gains`, sampled every `dt` seconds: trapezoidal integral, backward-difference derivative.

    The output stays within `limits` and moves by at most `rate_limit` a second. Given the `output` that is applied now,
    the first step starts from it; otherwise the integral starts at 0.

    After a step, `p`, `i` and `d` hold the terms and `output` the value returned.
    """

    __slots__ = (
        "_asked", "_b", "_bumpless", "_c", "_d_gain", "_d_input", "_d_keep", "_dt", "_error", "_feedforward",
        "_free_feedforward", "_gains", "_high", "_i_before", "_i_gain", "_kp", "_limiter", "_low", "_manual", "_missed",
        "_setpoint", "d", "i", "output", "p",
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
        self._limiter = RateLimiter(rate_limit) if rate_limit < inf else None
        self.p = self.i = self.d = self._error = self._d_input = self._setpoint = self._feedforward = 0.0
        self._i_before = 0.0  # the integral before the last step
        self._free_feedforward = 0.0  # as it was when the output was last within its limits
        self.output = self._asked = self._clamp(0.0 if output is None else output)  # after and before the rate limit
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
        i = self._asked - self._feedforward - p - d
        if self._asked == self._high:  # at a limit, any integral beyond `i` gives the same output too
            i = max(i, same)
        elif self._asked == self._low:
            i = min(i, same)
        if isfinite(i + d_input):
            self.p, self.i, self._i_before, self.d, self._d_input = p, i, i, d, d_input
        else:
            self._missed, self._bumpless = _STALE, True

    def set_manual(self, output: float | None = None) -> None:
        """Hold `output`, by default the present one, until `set_auto`."""
        if output is not None:
            self.output = self._clamp(output)
        self._asked = self.output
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
        before = self.i
        if self._missed < _STALE:
            d = self._d_keep * self.d + self._d_gain * (d_input - self._d_input)
            i = before + self._i_gain * (error + self._error)
            if applied is not None:
                i += self._tracking(applied - last)
        elif self._manual:
            return last
        elif self._bumpless:
            d = 0.0
            i = before = last - p - feedforward
        else:
            d = 0.0
            i = before + self._i_gain * error
        output = p + i + d + feedforward
        if not isfinite(output + error + d_input):
            self._missed += 1
            return last

        # Anti-windup. The integral gives back what it gained past the limit. Nor does it stay past `holding`, where it
        # would keep the output limited with no error left, as after a change of the gains or of a weighted setpoint.
        # A feed-forward that has moved towards the limit is no such case: the load is what it was.
        if output > self._high:
            output = self._high
            if self._i_gain:
                free = self._free_feedforward
                holding = output - (feedforward if feedforward < free else free) - self._kp * (self._b - 1.0) * setpoint
                bound, kept = output - feedforward - p - d, before if before < holding else holding
                bound = kept if kept > bound else bound
                if bound < i:
                    i = bound if bound > -inf else before
        elif output < self._low:
            output = self._low
            if self._i_gain:
                free = self._free_feedforward
                holding = output - (feedforward if feedforward > free else free) - self._kp * (self._b - 1.0) * setpoint
                bound, kept = output - feedforward - p - d, before if before > holding else holding
                bound = kept if kept < bound else bound
                if bound > i:
                    i = bound if bound < inf else before
        else:
            self._free_feedforward = feedforward

        if self._missed:
            if self._bumpless:
                self._free_feedforward = feedforward
            self._missed, self._bumpless = 0, False
        self.p = p
        self.i = i
        self.d = d
        self.output = self._asked = output
        self._i_before = before
        self._error = error
        self._d_input = d_input
        self._setpoint = setpoint
        self._feedforward = feedforward
        if self._limiter:
            self.output = output = self._limiter.step(last, output, self._dt)
            if self._limiter.blocked:
                self._hold_back(self._limiter.blocked, output - feedforward - p - d)
        return output

    def _hold_back(self, direction: int, bound: float) -> None:
        """Give back what the integral gained past `bound` in the last step, and no more than that."""
        if direction > 0:
            self.i = min(self.i, max(self._i_before, bound))
        else:
            self.i = max(self.i, min(self._i_before, bound))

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


class LoopPID(PID):
    """The controller as one stage of a running loop, where scans can be skipped and the output blocked further on."""

    __slots__ = ()

    @property
    def terms(self) -> tuple[float, float, float]:
        """P, I and D as an operator knows them: P is kp times the error, and what the weight b changes is part of I."""
        p = self._kp * self._error
        return p, self.i + self.p - p, self.d

    def set_interval(self, dt: float) -> None:
        """The time from one step to the next, from now on."""
        self._dt = dt
        self._load(self._gains)

    def succeed(self, earlier: "LoopPID") -> None:
        """Go on from the state of one with the same limits, but with this one's gains and interval."""
        gains, dt = self._gains, self._dt
        for name in PID.__slots__:
            setattr(self, name, getattr(earlier, name))
        self.set_interval(dt)
        if gains != self._gains:
            self.gains = gains

    def miss(self, gap: bool = False) -> None:
        """Count a sample without a good reading, or a whole gap."""
        self._missed += _STALE if gap else 1

    def block(self, direction: int, reached: float, *, loosely: bool = False) -> None:
        """The last output got no further than `reached`, going up (1) or down (-1).

        The integral stops where the whole output is at `reached`. If `loosely`, it goes on by as much as the error
        exceeds the shortfall: back-calculation that never runs backwards.
        """
        if loosely:
            self._hold_back(direction, self.i + self._tracking(reached - self.output))
        else:
            self._hold_back(direction, reached - self._feedforward - self.p - self.d)

    def give_way(self, direction: int, reached: float) -> None:
        """Another loop has the output, at `reached`. The integral, as a load, does not stay beyond that."""
        beyond = self.i + self._kp * (self._b - 1.0) * self._setpoint + self._feedforward - reached
        if beyond * direction > 0:
            self.i -= self._tracking(beyond)

    def restart_at(self, load: float, setpoint: float) -> None:
        """Start afresh, with the integral that gives the output `load` once the PV is at that setpoint."""
        self.i = self._i_before = load - self._kp * (self._b - 1.0) * setpoint
        self.p = self._kp * (self._b - 1.0) * setpoint
        self.d = self._error = 0.0
        self.output = self._asked = self._clamp(load + self._feedforward)
        self._setpoint, self._missed, self._bumpless = setpoint, _STALE, False

    def pivot(self, gains: Gains, edge: float) -> None:
        """The output has just crossed `edge`, beyond which these gains hold: scale all of it about that point.

        Keeping the output as it is instead would let noise pump the integral at each crossing.
        """
        ratio, setpoint, feedforward = gains.kp / self._kp, self._setpoint, self._feedforward
        load = edge + ratio * (self.i + self._kp * (self._b - 1.0) * setpoint + feedforward - edge)
        self._load(gains)
        weighted = gains.kp * (gains.b - 1.0) * setpoint
        self.p, self.d = gains.kp * self._error + weighted, self.d * ratio if gains.td else 0.0
        self.i = self._i_before = load - feedforward - weighted
        self._d_input = self._error + (gains.c - 1.0) * setpoint
        self.output = self._asked = self._clamp(self.p + self.i + self.d + feedforward)

    def shift(self, distance: float) -> None:
        """Move the setpoint and the PV of the last step together, which leaves its output as it was."""
        self._setpoint += distance
        self._d_input += (self._c - 1.0) * distance
        moved = self._kp * (self._b - 1.0) * distance
        self.p, self.i, self._i_before = self.p + moved, self.i - moved, self._i_before - moved

    def pass_unweighted(self, setpoint: float) -> None:
        """Have the way to this setpoint act on the next output in full, however low the weight b is."""
        if not self._bumpless:
            self.i += self._kp * max(1.0 - self._b, 0.0) * (setpoint - self._setpoint)
