"""What a loop computes in auto: setpoint ramp, PV filter, feed-forward and PID."""

import math

from loopwright.control.gains import Gains
from loopwright.control.pid import PID
from loopwright.control.shaping import LowPass, toward
from loopwright.engine.device import Input
from loopwright.engine.safety import ResponseWatch
from loopwright.engine.spec import LoopSpec

# Without integral action, a bumpless start would leave the first error standing for ever. Such a loop starts with its
# setpoint at the PV instead, and brings it to the target over this many samples.
BALANCE_SAMPLES = 20


class Control:
    def __init__(self, spec: LoopSpec, gains: Gains, inputs: dict[str, Input], output: float) -> None:
        self._spec, self._pv, self._feedforward = spec, inputs["pv"], inputs.get("feedforward")
        self._pid = PID(gains, spec.dt, spec.output_limits, rate_limit=spec.rate_limit, output=output)
        self._filter = LowPass(spec.pv_filter, spec.dt) if spec.pv_filter else None
        self._balance = BALANCE_SAMPLES if gains.ti == math.inf else 1
        self.watch = ResponseWatch(spec, gains)
        self.setpoint = math.nan  # the one being worked to, which a ramp moves towards the target

    def set_gains(self, gains: Gains) -> None:
        self._pid.gains, self.watch = gains, ResponseWatch(self._spec, gains)

    def skip(self, samples: int) -> None:
        for _ in range(min(samples, 2)):  # to the PID, two missing samples are as good as any longer gap
            self._pid.step(math.nan, math.nan)

    def step(self, target: float, applied: float | None) -> float:
        pv = self._pv.value
        if self.setpoint != target:
            self._approach(target, pv)
        feedforward = self._feedforward.value * self._spec.feedforward_gain if self._feedforward else 0.0
        return self._pid.step(self.setpoint, self._filter.step(pv) if self._filter else pv, feedforward, applied)

    def _approach(self, target: float, pv: float) -> None:
        ramp = self._spec.setpoint_ramp * self._spec.dt
        if math.isnan(self.setpoint):
            self.setpoint, left = target if ramp == math.inf and self._balance == 1 else pv, self._balance
        else:
            step = min(ramp, abs(target - self.setpoint) / self._balance)
            self.setpoint, left = toward(self.setpoint, target, step), self._balance - 1
        self._balance = 1 if self.setpoint == target else max(left, 1)
