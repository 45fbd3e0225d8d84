"""Where a loop's output goes: to a point, to a point in pulses, or to the setpoint of an inner loop."""

import math
from typing import Any

from loopwright.control.shaping import TimeProportioner
from loopwright.engine.device import Output
from loopwright.engine.messages import State
from loopwright.engine.spec import LoopSpec, Pulses


class Analogue:
    def __init__(self, output: Output) -> None:
        self.output = output

    def read_back(self) -> None:
        self.output.release()
        self.output.read_back()

    def found(self) -> float | None:
        """The output in force: None while it is being read, NaN where it cannot be known."""
        return self.output.found

    def drive(self, value: float, tick: int) -> None:
        self.output.set(value)

    def force(self, value: float | None, tick: int) -> None:
        """Go to `value` at once. None stops writing, which leaves the device as it is."""
        if value is None:
            self.output.release()
        else:
            self.output.insist(value)


class Pulsed(Analogue):
    """An on/off point, off at the lower output limit and on at the upper."""

    def __init__(self, output: Output, spec: LoopSpec, pulses: Pulses) -> None:
        super().__init__(output)
        self._low, self._high = spec.output_limits
        self.pulses = TimeProportioner(pulses.period, pulses.min_on, pulses.min_off)

    @property
    def applied(self) -> float:
        return self._low + self.pulses.duty * (self._high - self._low)

    def found(self) -> float | None:
        return None if self.output.found is None else math.nan  # one look at a switch does not give its duty

    def drive(self, value: float, tick: int) -> None:
        self.output.set(float(self.pulses.step((value - self._low) / (self._high - self._low), tick)))

    def force(self, value: float | None, tick: int) -> None:
        self.pulses.force(value == self._high, tick)
        self.output.insist(float(value == self._high))


class Cascade:
    """The setpoint of an inner loop, which the same thread steps just after this one."""

    output = None

    def __init__(self, inner: Any) -> None:
        self.inner = inner

    def read_back(self) -> None:
        pass

    def found(self) -> float | None:
        return None if self.inner.state is State.WAITING or math.isnan(self.inner.pv.last) else self.inner.setpoint

    def drive(self, value: float, tick: int) -> None:
        self.inner.setpoint = value

    def force(self, value: float | None, tick: int) -> None:
        if value is not None:
            self.drive(value, tick)


Actuator = Analogue | Cascade
