"""One control loop: a state machine that turns each scan's readings into an output."""

import math
from collections.abc import Callable

from loopwright.control.gains import Gains
from loopwright.control.shaping import toward
from loopwright.engine.actuator import Actuator, Cascade
from loopwright.engine.control import Control
from loopwright.engine.device import Emit, Input
from loopwright.engine.messages import Event, LoopStatus, Sample, StartTune, State
from loopwright.engine.safety import Guard
from loopwright.engine.spec import Cause, LoopSpec, Mode, Trip
from loopwright.engine.trial import Trial
from loopwright.engine.words import amount
from loopwright.tuning.relay.record import Record


class Loop:
    def __init__(self, spec: LoopSpec, actuator: Actuator, emit: Emit) -> None:
        self.spec, self.actuator, self._emit = spec, actuator, emit
        self.inputs = {name: Input(name, signal) for name, signal in spec.inputs.items()}
        self.pv = self.inputs["pv"]
        self.guard = Guard(spec, self.inputs, actuator.output)
        self.inner = actuator.inner if isinstance(actuator, Cascade) else None
        self.outer: Loop | None = None
        self.gains = spec.gains
        self.mode = spec.mode if spec.gains else Mode.MANUAL
        self.setpoint = self.working_setpoint = math.nan if spec.setpoint is None else spec.setpoint
        self.output = self.manual_output = self.found = math.nan
        self.trip: Trip | None = None
        self.test: Trial | None = None
        self.now, self.tick = 0.0, -1
        self._control: Control | None = None  # made anew on each entry into auto, from the output in force
        self._position = self.inputs.get("position")
        self._remote = bool(spec.remote_setpoint or spec.remote_mode)
        self._skipped = self._healthy_scans = self._test_ended = 0
        self._before_test: float | None = None  # the output from before a relay test, until it is back on the device
        self.state: State = State.WAITING
        self._act: Callable[[], None] = self._waiting
        if spec.trip:
            self._latch(spec.trip, spec.safe)
        else:
            actuator.read_back()

    @property
    def status(self) -> LoopStatus:
        return LoopStatus(self.state, self.mode, self.setpoint, self.gains, self.trip, self.fallback)

    @property
    def fallback(self) -> float | None:
        """What to write on a trip or a stop; None for nothing. To "hold" is not to stay on one side of a relay test."""
        return self._before_test if self.spec.safe is None else self.spec.safe

    def step(self, now: float, tick: int) -> Sample:
        """Run scan number `tick`, on the readings that have just been put in."""
        if self.tick < 0 or (self.state is State.WAITING and self.actuator.found() is None):
            self.guard.restart(now)  # a device that starts later than we do is waited for: nothing is being driven yet
        self._skipped, self.now, self.tick = tick - self.tick - 1, now, tick
        trip = self.guard.check(now)
        if trip and not self.trip:
            self._trip(trip)
        if self._before_test is not None and not self.test:
            self._confirm_restored()
        if self._remote:
            self._follow_remote()
        self._act()
        return self.spec.name, now, self.pv.value, self.working_setpoint, self.output

    def tell(self, kind: str, text: str, record: Record | None = None) -> None:
        self._emit(Event(self.now, self.spec.name, kind, text, self.status, record))

    def set_gains(self, gains: Gains) -> None:
        self.gains = gains
        if self._control:
            self._control.set_gains(gains)

    def set_mode(self, mode: Mode) -> None:
        self.mode = mode
        self.end_test(f"the loop was switched to {mode}")
        if self.state in (State.AUTO, State.MANUAL) and self.state is not State(mode):
            self._enter(State(mode))

    def resume(self) -> None:
        """Leave a trip, taking over from the output that the device has now."""
        self.trip = None
        self.guard.restart(self.now)
        self.actuator.read_back()
        self._enter(State.WAITING)

    def start_test(self, order: StartTune) -> None:
        self.test = Trial(self.spec, order, self.actuator, self.output, self.gains)
        self._before_test = self.output
        self._enter(State.TUNING)
        low, high = (amount(limit, self.spec.output_unit) for limit in self.test.relay.output_range)
        by = f" by {order.by}" if order.by else ""
        self.tell("tune", f"relay test started{by}; the output moves between {low} and {high}")

    def end_test(self, cause: str = "") -> None:
        """End the relay test, if there is one, and go back to the earlier mode and output."""
        if not self.test:
            return
        assert self._before_test is not None
        relay, self.test, self._test_ended = self.test.relay, None, self.tick
        if not relay.done:
            relay.abort(cause)
        if self.spec.rate_limit == math.inf:
            self.output = self._before_test
        self._enter(State(self.mode))
        self.manual_output = self._before_test
        text = f"relay test stopped: {relay.failure}" if relay.failure else "relay test finished"
        self.tell("tune", text, relay.record())

    def _waiting(self) -> None:
        found = self.actuator.found()
        if found is None or self.guard.problem:
            return
        low, high = self.spec.output_limits
        fallback = low if self.spec.safe is None else self.spec.safe
        self.output = min(max(found, low), high) if math.isfinite(found) else fallback
        if math.isnan(self.found):
            self.found = self.output
        if math.isnan(self.setpoint) or (self.outer and not self.outer.trip):
            self.setpoint = self.pv.last
        self._enter(State(self.mode))
        self.tell("mode", f"in {self.mode}, starting from an output of {amount(self.output, self.spec.output_unit)}")
        self._act()

    def _manual(self) -> None:
        if self.inner and self.inner.state is not State.AUTO:
            return self._lose_inner()
        self.working_setpoint = self.setpoint
        self._move_to(self.manual_output)

    def _auto(self) -> None:
        if self.inner and self.inner.state is not State.AUTO:
            return self._lose_inner()
        if not self.guard.readings_good:  # the output is held until they are, or the loop trips
            if self._control:
                self._control.skip(1)
        else:
            assert self.gains
            if not self._control:
                self._control = Control(self.spec, self.gains, self.inputs, self.output)
            elif self._skipped:
                self._control.skip(self._skipped)
            control, pv = self._control, self.pv.value
            self.output = control.step(self.setpoint, self._applied() if self.inner or self._position else None)
            setpoint = self.working_setpoint = control.setpoint
            if control.watch.limit is not None or self.output in self.spec.output_limits:
                push = (setpoint - pv) * self.gains.kp
                if trip := control.watch.check(self.now, setpoint, pv, self.output, push):
                    return self._trip(trip)
        self.actuator.drive(self.output, self.tick)

    def _tracking(self) -> None:
        assert self.inner
        if self.inner.state is State.AUTO:
            self._enter(State(self.mode))
            self.tell("mode", f"back in {self.mode}, with {self.inner.spec.name} in auto")
            return self._act()
        if self.inner.state is not State.TUNING:  # after a tune the inner loop returns to the setpoint that it had
            low, high = self.spec.output_limits
            self.output = min(max(self.inner.pv.last, low), high)
        self.working_setpoint = self.setpoint
        self.actuator.drive(self.output, self.tick)

    def _tuning(self) -> None:
        assert self.test
        if self.inner and self.inner.state is not State.AUTO:
            self.end_test(f"its inner loop {self.inner.spec.name} left auto")
            return self._act()
        wanted = self.test.step(self.pv.value, self.output, self.tick)
        if trip := self.test.check(self.now, self.pv.value, self.output):
            return self._trip(trip)
        if self.test.relay.done:
            self.end_test()
            return self._act()
        self._move_to(wanted)

    def _tripped(self) -> None:
        assert self.trip
        self.working_setpoint = self.setpoint
        if self.inner:
            self.actuator.force(self.spec.safe, self.tick)
        self._healthy_scans = 0 if self.guard.problem else self._healthy_scans + 1
        # With the output safe, nothing can show that a PV which did not respond would do so now.
        can_resume = self.spec.safety.resume and self.trip.cause is not Cause.NO_RESPONSE
        if can_resume and self._healthy_scans > self.spec.safety.debounce:
            self.resume()
            self.tell("resume", "the cause of the trip has cleared; resuming")

    def _enter(self, state: State) -> None:
        self.state, self._act = state, getattr(self, f"_{state}")
        self._control = None
        if state is State.MANUAL:
            self.manual_output = self.output

    def _lose_inner(self) -> None:
        assert self.inner
        self._enter(State.TRACKING)
        self.tell("mode", f"tracking, because {self.inner.spec.name} is not in auto")
        self._act()

    def _trip(self, trip: Trip) -> None:
        fallback = self.fallback
        self.end_test(f"the loop tripped: {trip.text}")
        self._latch(trip, fallback)
        outcome = "is held" if fallback is None else f"goes to {amount(fallback, self.spec.output_unit)}"
        self.tell("trip", f"tripped: {trip.text}. The output {outcome}")
        # A safe setpoint does nothing for an inner loop that is not following its setpoint.
        inner = self.inner
        while inner and not inner.trip and inner.mode is Mode.AUTO and not inner.test:
            inner = inner.inner
        if inner and not inner.trip:
            inner.now = self.now
            inner._trip(Trip(trip.cause, f"its outer loop {self.spec.name} tripped ({trip.text})"))

    def _confirm_restored(self) -> None:
        written = self.tick > self._test_ended + 1 and not (self.actuator.output and self.actuator.output.fault)
        if written and (self.state is not State.MANUAL or self.output == self.manual_output):
            self._before_test = None
            if self.spec.safe is None:  # the service has to learn that there is nothing left to write
                self.tell("mode", "the output is back from the relay test")

    def _latch(self, trip: Trip, fallback: float | None) -> None:
        self.trip, self._healthy_scans = trip, 0
        if fallback is not None:
            self.output = fallback
        self.actuator.force(fallback, self.tick)
        self._enter(State.TRIPPED)

    def _follow_remote(self) -> None:
        if (source := self.inputs.get("remote_setpoint")) and source.value == source.value:
            self.setpoint = source.value
        if (source := self.inputs.get("remote_mode")) and source.value == source.value:
            mode = Mode.AUTO if source.value and self.gains else Mode.MANUAL
            if mode is not self.mode:
                self.set_mode(mode)
                self.tell("mode", f"switched to {mode} by remote_mode")

    def _applied(self) -> float | None:
        """What was really done with the last output, where that is known to differ from it."""
        if self.inner:
            return self.inner.pv.last if self.inner.output in self.inner.spec.output_limits else None
        if self._position:
            position, tolerance = self._position.value, self.spec.position_tolerance
            return min(max(self.output, position - tolerance), position + tolerance)
        return None

    def _move_to(self, target: float) -> None:
        self.output = toward(self.output, target, self.spec.rate_limit * self.spec.dt)
        self.actuator.drive(self.output, self.tick)
