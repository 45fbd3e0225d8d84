"""The law stage: what decides the output. One law is in use at a time, and is made anew each time it takes over."""

from loopwright.control.gains import Gains
from loopwright.control.pid import LoopPID
from loopwright.engine.spec import LoopSpec
from loopwright.engine.stages.feedback import Blocker, Feedback
from loopwright.engine.stages.inputs import Inputs
from loopwright.engine.stages.setpoint import Setpoint

# On entering auto, the setpoint goes from the PV to its target in so many samples, which no operator sees as a bump,
# but within this share of the integral time, so that the process does not notice the wait.
TRANSFER_SAMPLES = 20
TRANSFER_SHARE = 0.25


class Law:
    """Manual: the output stays where it was put. The other laws refine this."""

    done = False  # it has nothing more to do, and the loop goes back to its mode

    def __init__(self, output: float) -> None:
        self.output = output

    def step(self, setpoint: float, elapsed: float, tick: int) -> float:
        """The output that it wants."""
        return self.output

    def set_gains(self, gains: Gains) -> None:
        pass

    def aim(self, setpoint: float, pv: float) -> tuple[float, float]:
        """The PV that it is trying to reach, and how much more output (less, if negative) that calls for."""
        return pv, 0.0


class Auto(Law):
    """PID with feed-forward. While the readings are bad it holds its output, and sees nothing of them."""

    def __init__(
        self, spec: LoopSpec, gains: Gains, output: float, inputs: Inputs, setpoint: Setpoint, feedback: Feedback
    ) -> None:
        super().__init__(output)
        self._inputs, self._source, self._feedback = inputs, setpoint.source, feedback
        self._pid = LoopPID(gains, spec.dt, spec.output_limits, output=output)
        self._kp, self._interval, self._timeout = gains.kp, spec.dt, spec.safety.timeout
        self._unread_for = 0.0
        # An output that is found at full power is no estimate of the load. As much of it as the error explains is
        # left to the proportional term, or the loop would heat on until the PV had passed the setpoint.
        low, high = spec.output_limits
        travel = 0.0 if output == spec.rest else high - low if output == high else low - high if output == low else 0.0
        setpoint.transfer(min(TRANSFER_SAMPLES * spec.dt, TRANSFER_SHARE * gains.ti), lead=travel / gains.kp)

    def step(self, setpoint: float, elapsed: float, tick: int) -> float:
        pid, inputs, feedback = self._pid, self._inputs, self._feedback
        if not inputs.good:
            if inputs.late:
                self._unread_for += elapsed
            else:
                pid.miss()
            return pid.output
        if self._unread_for:
            elapsed, self._unread_for = elapsed + self._unread_for, 0.0
        if elapsed != self._interval:
            self._take_interval(elapsed)
        if feedback.blocked and feedback.reached != pid.output:
            # A position is only as good as its calibration, so it must not stop the integral for a small error.
            pid.block(feedback.blocked, feedback.reached, loosely=feedback.blocker is Blocker.POSITION)
        if self._source.forced:
            pid.pass_unweighted(setpoint)
        return pid.step(setpoint, inputs.filtered_pv, inputs.feedforward)

    def set_gains(self, gains: Gains) -> None:
        self._pid.gains, self._kp = gains, gains.kp

    def aim(self, setpoint: float, pv: float) -> tuple[float, float]:
        return setpoint, (setpoint - pv) * self._kp

    def _take_interval(self, elapsed: float) -> None:
        """After a pause longer than the integral time, the errors at its two ends say nothing of those in between."""
        if elapsed > max(self._pid.gains.ti, self._timeout):
            self._pid.miss(gap=True)
        else:
            self._interval = elapsed
            self._pid.set_interval(elapsed)
