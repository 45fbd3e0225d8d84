"""Deciding when a loop trips. docs/safety.md describes each cause."""

import math

from loopwright.control.gains import Gains
from loopwright.control.shaping import LowPass
from loopwright.engine.device import Input, Output
from loopwright.engine.spec import Cause, LoopSpec, Trip
from loopwright.engine.words import amount

# A reading within the limits takes back only part of a strike, so a PV that hovers around its limit still trips.
FORGIVEN = 0.25

# A PV that is going to respond does so within a few integral times, which are never far below the dead time.
RESPONSE_INTEGRAL_TIMES = 4.0
RESPONSE_TIME_RANGE = (30.0, 1200.0)
RESPONSE_MIN_SAMPLES = 20
# A response is this share of the proportional band or of the error, whichever is more. A healthy plant makes many times
# that; the drift of a sensor lying in the room does not.
RESPONSE_BAND_SHARE = 0.02
RESPONSE_ERROR_SHARE = 0.01


class Guard:
    """Takes each scan's readings, and watches them, the interlock and the writing of the output."""

    def __init__(self, spec: LoopSpec, inputs: dict[str, Input], output: Output | None) -> None:
        self._spec, self._inputs, self._output = spec, tuple(inputs.values()), output
        self._pv, self._interlock = inputs["pv"], inputs.get("interlock")
        self._remote_setpoint = inputs.get("remote_setpoint")
        self._low, self._high = spec.pv_limits
        self._timeout = spec.safety.timeout
        self._strikes = 0.0
        self._read_at = self._written_at = 0.0
        self.readings_good = False
        self.problem: Trip | None = None  # what is wrong in this scan, though perhaps not yet for long enough to trip

    def restart(self, now: float) -> None:
        """Begin the time-outs anew."""
        self._read_at = self._written_at = now

    def check(self, now: float) -> Trip | None:
        problem = trip = None
        if self._remote_setpoint:
            self._screen(self._remote_setpoint)
        for source in self._inputs:
            value = source.value = source.new
            if value == value:
                source.new, source.last = math.nan, value
            else:
                problem = problem or self._missing(source, now)
        if not problem:
            self._read_at = now  # one clock for all: inputs that fail by turns stop the control just as well
        elif now - self._read_at >= self._timeout:
            trip = problem

        pv, lock = self._pv.value, self._interlock
        if pv > self._high or pv < self._low:
            problem = self._beyond_limit(pv)
            self._strikes = min(self._strikes + 1, self._spec.safety.debounce)
            if self._strikes >= self._spec.safety.debounce:
                trip = problem
        elif self._strikes and pv == pv:
            self._strikes = max(self._strikes - FORGIVEN, 0.0)
        if lock and lock.value == lock.value and bool(lock.value) == self._spec.interlock_trips_when:
            problem = trip = Trip(Cause.INTERLOCK, f"the interlock is {'on' if lock.value else 'off'}")
        self.readings_good = not problem

        if self._output and self._output.fault:
            lasted = now - self._written_at
            unwritten = Trip(Cause.LINK, f"the output could not be written for {lasted:.1f} s ({self._output.fault})")
            problem = problem or unwritten
            if lasted >= self._timeout:
                trip = trip or unwritten
        else:
            self._written_at = now
        self.problem = problem
        return trip

    def _screen(self, setpoint: Input) -> None:
        if setpoint.new > self._high or setpoint.new < self._low:
            setpoint.fault, setpoint.unreachable = f"{setpoint.new:g} is outside pv.limits", False
            setpoint.new = math.nan

    def _missing(self, source: Input, now: float) -> Trip:
        name = "the PV" if source is self._pv else source.name
        text = f"no good reading of {name} for {now - self._read_at:.1f} s ({source.fault})"
        return Trip(Cause.LINK if source.unreachable else Cause.BAD_READING, text)

    def _beyond_limit(self, pv: float) -> Trip:
        side, limit = ("above", self._high) if pv > self._high else ("below", self._low)
        unit = self._spec.unit
        return Trip(Cause.PV_LIMIT, f"the PV is {amount(pv, unit)}, {side} its limit of {amount(limit, unit)}")


class ResponseWatch:
    """Notices a saturated output that the PV does not answer: a sensor fallen out or frozen, a dead heater."""

    def __init__(self, spec: LoopSpec, gains: Gains | None) -> None:
        low, high = spec.output_limits
        self._spec = spec
        shortest, longest = RESPONSE_TIME_RANGE
        usual = min(max(RESPONSE_INTEGRAL_TIMES * gains.ti, shortest), longest) if gains else longest
        self._window = spec.safety.response_time or max(usual, RESPONSE_MIN_SAMPLES * spec.dt)
        self._band = (high - low) / abs(gains.kp) if gains else 0.0
        # Resting at the safe value is no danger: a heater that is off cannot cool its oven below the room.
        self._rest = low if spec.safe is None else spec.safe
        self._smooth = LowPass(self._window / 8, spec.dt)  # so that noise does not pass for progress
        self.limit: float | None = None  # the limit that the output is being watched at
        self._mark = self._marked_at = self._saturated_at = 0.0

    def check(self, now: float, setpoint: float, pv: float, output: float, push: float) -> Trip | None:
        """`push` is positive while a higher output is wanted, and negative for a lower."""
        low, high = self._spec.output_limits
        limit = high if push > 0 else low
        # Noise lifts the output off its limit for a sample now and then, which does not end the watch.
        if limit != self.limit or now - self._saturated_at > self._window / 4:
            self.limit = None
        if push == 0 or limit == self._rest or (self.limit is None and output != limit):
            self.limit = None
            return None

        toward_setpoint = math.copysign(1.0, setpoint - pv)
        if self.limit is None:
            self.limit, self._smooth.value, self._mark, self._marked_at = limit, pv, pv * toward_setpoint, now
        if output == limit:
            self._saturated_at = now
        level = self._smooth.step(pv) * toward_setpoint
        needed = self._spec.safety.response_change or max(
            RESPONSE_BAND_SHARE * self._band, RESPONSE_ERROR_SHARE * abs(setpoint - pv)
        )
        if level >= self._mark + needed:
            self._mark, self._marked_at = level, now
        self._mark = min(self._mark, level)  # the recovery from an open door counts from the bottom of the dip
        return self._trip(limit, needed) if now - self._marked_at >= self._window else None

    def _trip(self, limit: float, needed: float) -> Trip:
        spec = self._spec
        return Trip(
            Cause.NO_RESPONSE,
            f"the output stayed at {amount(limit, spec.output_unit)} for {amount(self._window, 's', 3)}, yet the PV "
            f"did not come {amount(needed, spec.unit, 2)} nearer to the setpoint. Check the sensor, the actuator, the "
            "sign of kp and that the setpoint is within reach; for a slower process, raise safety.response_time",
        )
