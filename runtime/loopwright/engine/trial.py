"""A relay test on a running loop: feeding it from the scans, and watching its way to a setpoint."""

import math

from loopwright.control.gains import Gains
from loopwright.engine.actuator import Actuator, Pulsed
from loopwright.engine.messages import StartTune
from loopwright.engine.safety import ResponseWatch
from loopwright.engine.spec import LoopSpec, Trip
from loopwright.tuning.relay import RelayTest


class Trial:
    def __init__(
        self, spec: LoopSpec, order: StartTune, actuator: Actuator, output: float, gains: Gains | None
    ) -> None:
        # An on/off output can change only once a period, so that is the test's sample time.
        self._pulsed = actuator if isinstance(actuator, Pulsed) else None
        self._every = spec.pulses.period if spec.pulses else 1
        self.relay = RelayTest(
            dt=spec.dt * self._every,
            output=output,
            amplitude=order.amplitude,
            output_limits=spec.output_limits,
            pv_limits=spec.pv_limits,
            setpoint=order.setpoint,
            timeout=order.timeout,
        )
        self._wanted = output
        self._tick: int | None = None
        self._middle, self._watch = sum(spec.output_limits) / 2, ResponseWatch(spec, gains)
        self._goal = order.setpoint  # until the PV has reached it
        self._first_error = math.nan

    def step(self, pv: float, output: float, tick: int) -> float:
        """The output that the test wants. `output` is the one that was in force."""
        if self._pulsed and not self._pulsed.pulses.starts_period(tick):
            return self._wanted
        if self._tick is not None:
            output = self._pulsed.applied if self._pulsed else output
            for _ in range((tick - self._tick) // self._every - 1):  # skipped scans keep their place in the record
                self.relay.step(math.nan, applied=output)
                if self.relay.done:
                    break
        self._wanted, self._tick = self.relay.step(pv, applied=output), tick
        return self._wanted

    def check(self, now: float, pv: float, output: float) -> Trip | None:
        """The way to a setpoint can take full power for long, and is watched as it would be in auto."""
        if self._goal is None or math.isnan(pv):
            return None
        if math.isnan(self._first_error):
            self._first_error = self._goal - pv
        if (self._goal - pv) * self._first_error <= 0:
            self._goal = None
            return None
        return self._watch.check(now, self._goal, pv, output, push=output - self._middle)
