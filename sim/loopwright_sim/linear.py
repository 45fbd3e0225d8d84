"""Any proper transfer function with dead time, exact under a zero-order hold."""

import math
from collections import deque
from collections.abc import Sequence

from loopwright_sim.dynamics import Dynamics, State, Step
from loopwright_sim.systems import transfer_function

# Time is kept in whole ticks, so that it never drifts and a repeated span splits into the very same pieces.
_TICKS_PER_SECOND = 2.0**100
_SLIVER_BITS = 30  # 0.3 is not 3 * 0.1: an input that arrives within 1e-9 of a span from its edge is on the edge
_CACHED_STEPS = 32  # differences of a float clock give a handful of spans that are almost the same


class LinearPlant:
    """num(s) / den(s) * exp(-delay * s), with coefficients from the highest power down.

    In place of `num` and `den`, it takes a linear system of python-control or scipy.signal, or a `loopwright.Model`.

    It starts at rest, giving `pv` for the input `output`. Where the input feeds straight through, `pv` is the value at
    the very end of the last span: what a controller reads before it writes.
    """

    def __init__(
        self,
        num: object,
        den: Sequence[float] | None = None,
        delay: float = 0.0,
        *,
        output: float = 0.0,
        pv: float = 0.0,
    ) -> None:
        dynamics, self._delay = _parts(num, den, delay)
        self.pv = self._rest_pv = float(pv)
        self._rest_input = self._sent = float(output)
        self._acting = 0.0  # the input that has passed the dead time, as a deviation from rest
        self._arrivals: deque[tuple[int, float]] = deque()  # changes of input that are still on their way
        self._now = 0  # it runs only while there are some
        self._steps = _Steps(dynamics)
        self._state: State = (0.0,) * self._steps.dynamics.order

    def advance(self, u: float, span: float) -> None:
        if not span > 0:
            if span == 0:
                return
            raise ValueError(f"a plant cannot advance by {span} s")
        ticks, steps = int(span * _TICKS_PER_SECOND), self._steps
        if u != self._sent:
            self._sent = u
            if self._delay or self._arrivals:
                self._arrivals.append((self._now + self._delay, u - self._rest_input))
            else:
                self._acting = u - self._rest_input
        if self._arrivals:
            ticks = self._take_arrivals(ticks)
        state = self._state = steps[ticks](self._state, self._acting)
        self.pv = self._rest_pv + state[0] + steps.feedthrough * self._acting

    def change(self, num: object, den: Sequence[float] | None = None, delay: float = 0.0) -> None:
        """Take on other dynamics about the same rest point. The PV carries on from its present value and slope."""
        dynamics, ticks = _parts(num, den, delay)
        self._state = dynamics.state_with(self._steps.dynamics.derivatives(self._state, self._acting), self._acting)
        self._arrivals = deque((at + ticks - self._delay, u) for at, u in self._arrivals)
        self._steps, self._delay = _Steps(dynamics), ticks

    def _take_arrivals(self, ticks: int) -> int:
        """Move on to the last change of input within so many ticks. Returns those that are left."""
        now, arrivals, sliver = self._now, self._arrivals, ticks >> _SLIVER_BITS
        end = self._now = now + ticks
        last = end - sliver
        while arrivals and arrivals[0][0] < last:
            at, arriving = arrivals.popleft()
            if at - now > sliver:
                self._state, now = self._steps[at - now](self._state, self._acting), at
            self._acting = arriving
        return end - now


class _Steps(dict[int, Step]):
    """The steps for the lengths, in ticks, that were lately asked for."""

    __slots__ = ("dynamics", "feedthrough")

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.feedthrough = dynamics.feedthrough

    def __reduce__(self) -> tuple[type["_Steps"], tuple[Dynamics]]:
        return _Steps, (self.dynamics,)  # closures cannot be sent to another process

    def __missing__(self, ticks: int) -> Step:
        if len(self) >= _CACHED_STEPS:
            self.clear()
        step = self[ticks] = self.dynamics.step(ticks / _TICKS_PER_SECOND)
        return step


def _parts(num: object, den: Sequence[float] | None, delay: float) -> tuple[Dynamics, int]:
    """The rational part, and the dead time in ticks."""
    top, bottom, delay = transfer_function(num, den, delay)
    if not 0 <= delay * _TICKS_PER_SECOND < math.inf:
        raise ValueError(f"delay must be a finite number of seconds, zero or more, not {delay}")
    return Dynamics(top, bottom), int(delay * _TICKS_PER_SECOND)
