"""What is watched for alarms short of a trip. A loop that is at rest and has none configured is looked at seldom."""

import math
from itertools import cycle
from zlib import crc32

from loopwright.control.gains import Gains
from loopwright.control.parameters import Parameters
from loopwright.durations import in_words
from loopwright.engine.messages import State
from loopwright.engine.spec import Alarm, Cause, LoopSpec
from loopwright.engine.stages.alarms import Alarms
from loopwright.engine.stages.feedback import Blocker, Feedback
from loopwright.engine.stages.inputs import Inputs
from loopwright.engine.stages.law import Auto, Law
from loopwright.engine.stages.oscillation import OscillationWatch
from loopwright.engine.stages.pv_alarms import PVAlarms, Travel
from loopwright.engine.stages.response import BAND_SHARE, ResponseWatch
from loopwright.engine.stages.setpoint import Setpoint
from loopwright.engine.words import amount

STRIDES = (7, 4, 9, 6, 11, 5)  # scans from one look to the next; uneven, or a quick ripple would pass for a slow swing
LOOKS_PER_TI = 8  # at least
# An output that has moved by this share of its span between two looks is looked at in each of so many scans.
LIVELY, LIVELY_SCANS = 0.04, 32
STILL = 0.003  # one that has moved by less than this since the last look needs none
# Overruns count when they cost this share of the scans in each of so many spells, of at least this time and length.
SKIPPED, SPELLS, SPELL_TIME, SPELL_SCANS = 0.1, 3, 10.0, 10


class LimitWatch(ResponseWatch):
    """The same watch for the limit that is the safe value, where there is nothing to trip for."""

    __slots__ = ()

    def _is_held(self, push: float) -> bool:
        feedback, (low, high) = self._feedback, self._spec.output_limits
        own = feedback.blocker is Blocker.SAFE_LIMIT and feedback.reached == self._spec.rest
        return own and abs(push) > BAND_SHARE * (high - low) and not self._source.forced

    def _trip(self, needed: float) -> Alarm:
        return Alarm(
            Cause.OUTPUT_LIMIT,
            f"the output stayed at its limit of {amount(self._spec.rest, self._spec.output_unit)} for "
            f"{in_words(self._window)}, and the PV came no nearer to the setpoint. Check the sign of kp, that the "
            "setpoint is within reach, and that nothing else drives the process",
        )


class OverrunWatch:
    def __init__(self, dt: float) -> None:
        self._dt, self._ticks = dt, max(SPELL_TIME / dt, SPELL_SCANS)
        self._first: int | None = None
        self._scans = self._spells = 0
        self._alarm: Alarm | None = None

    def check(self, tick: int, scans: int) -> Alarm | None:
        """There have been so many `scans` since the last call."""
        self._scans += scans
        if self._first is None:
            self._first, self._scans = tick, 0
        elif (ticks := tick - self._first) >= self._ticks:
            share, self._first, self._scans = 1 - self._scans / ticks, tick, 0
            # Once raised, it ends only well below the share that raised it.
            self._spells = self._spells + 1 if share >= SKIPPED / (2 if self._alarm else 1) else 0
            self._alarm = self._words(share) if self._spells >= SPELLS else None
        return self._alarm

    def _words(self, share: float) -> Alarm:
        return Alarm(
            Cause.OVERRUN,
            f"the scans kept overrunning, and {share:.0%} of them were skipped. The link or the computer is too slow "
            f"for a sample time of {in_words(self._dt)}, or a device on the same line does not answer",
        )


class Watches:
    __slots__ = (
        "_alarms", "_at_rest", "_auto", "_counted", "_feedback", "_inputs", "_limit", "_lively_for", "_next_tick",
        "_oscillation", "_overruns", "_pv_alarms", "_seen_output", "_setpoint", "_span", "_spec", "_strides", "_travel",
        "_waiting",
    )  # fmt: skip

    def __init__(self, spec: LoopSpec, inputs: Inputs, setpoint: Setpoint, feedback: Feedback, alarms: Alarms) -> None:
        self._spec, self._inputs, self._setpoint, self._feedback, self._alarms = (
            spec,
            inputs,
            setpoint,
            feedback,
            alarms,
        )
        self._pv_alarms = PVAlarms(spec, setpoint, alarms) if spec.alarms.on_pv else None
        self._overruns = OverrunWatch(spec.dt) if spec.alarms.overrun else None
        self._span = spec.output_limits[1] - spec.output_limits[0]
        self._seen_output = math.nan
        self._lively_for = self._counted = self._next_tick = 0
        self.restart(State.WAITING, Law(math.nan), None)

    def restart(self, state: State, law: Law, parameters: Parameters | None) -> None:
        """The loop's state or its gains have changed."""
        self._auto = law if isinstance(law, Auto) else None
        spec, wanted, gains = self._spec, self._spec.alarms, parameters.slowest if parameters and self._auto else None
        self._waiting, self._at_rest, source = state is State.WAITING, False, self._setpoint.source
        self._travel = Travel(spec, gains) if gains and wanted.on_pv else None
        self._oscillation = OscillationWatch(spec, gains, bool(source.name)) if gains and wanted.oscillation else None
        self._limit = LimitWatch(spec, gains, source, self._feedback) if gains and wanted.output_limit else None
        longest = 1 if wanted.on_pv else max(gains.ti / spec.dt / LOOKS_PER_TI, 1) if gains else math.inf
        first = crc32(spec.name.encode()) % len(STRIDES)  # so that the loops of a line do not all look in one scan
        self._strides = cycle([int(min(stride, longest)) for stride in STRIDES[first:] + STRIDES[:first]])

    def check(self, now: float, tick: int, output: float) -> int:
        """Returns the number of scans until the next look."""
        stride, moved = next(self._strides), abs(output - self._seen_output) / self._span
        if not (self._at_rest and moved < STILL and tick == self._next_tick and not self._feedback.blocked):
            self._look(now, tick, output)
            self._seen_output, self._counted = output, 0
            self._lively_for = LIVELY_SCANS if moved > LIVELY else max(self._lively_for - 1, 0)
            if self._lively_for:
                self._at_rest, stride = False, 1
        self._counted += stride
        self._next_tick = tick + stride
        return stride

    def _look(self, now: float, tick: int, output: float) -> None:
        alarms, pv, limit, oscillation = self._alarms, self._inputs.pv.value, self._limit, self._oscillation
        if self._pv_alarms and pv == pv and not self._waiting:
            self._pv_alarms.check(now, pv, self._travel)
        if self._overruns:
            alarms.report(Cause.OVERRUN, self._overruns.check(tick, self._counted))
        if self._inputs.good or not self._auto:
            swinging, at_limit = self._check_control(now, self._auto.gains, output) if self._auto else (None, None)
            if swinging or at_limit or alarms.active:
                alarms.report(Cause.OSCILLATION, swinging)
                alarms.report(Cause.OUTPUT_LIMIT, at_limit)
        under_way = (limit and limit.direction) or (oscillation and oscillation.found)
        self._at_rest = not (self._pv_alarms or alarms.active or under_way)

    def _check_control(self, now: float, gains: Gains, output: float) -> tuple[Alarm | None, Alarm | None]:
        pv, setpoint, feedback, limit = self._inputs.filtered_pv, self._setpoint.working, self._feedback, self._limit
        swinging = at_limit = None
        if self._oscillation:
            overridden = feedback.blocked and feedback.blocker is Blocker.OVERRIDE  # the error is not this loop's doing
            swinging = self._oscillation.check(now, setpoint if overridden else pv, setpoint, output, gains)
        if limit and (limit.direction or feedback.blocked):
            at_limit = limit.check(now, pv, setpoint, (setpoint - pv) * gains.kp)
        return swinging, at_limit
