"""Passing on what the control process reports: to the display, the history, the state file and notifications."""

import math
import time
from collections import deque
from dataclasses import replace

from loopwright.engine.messages import Ended, Event, Report, State, Survey
from loopwright.engine.spec import Alarm, Cause
from loopwright.service import holding, programs
from loopwright.service.alarm_list import Entry, brief
from loopwright.service.live import NO_STRUCTURES, Live, LiveLoop
from loopwright.service.notifier import Notifier
from loopwright.service.project import Project
from loopwright.service.recipients import Notice
from loopwright.service.timing import count_scans
from loopwright.store.memory import Memory
from loopwright.store.writer import CLOCK_JUMP, Writer

JUMP_WARNING_EVERY = 60.0  # seconds; two time servers that disagree can set the clock to and fro for ever


class Intake:
    """Nothing here waits. A run that is not `resumable`, such as a scenario's, leaves nothing to carry on with."""

    def __init__(
        self,
        project: Project,
        live: Live,
        memory: Memory,
        writer: Writer,
        notifier: Notifier,
        unshown: deque[Event],
        resumable: bool,
    ) -> None:
        self._project, self._live, self._memory, self._writer = project, live, memory, writer
        self._notifier, self._unshown, self._resumable = notifier, unshown, resumable
        self._holding_saved_at = time.monotonic()
        self._to_wall = time.time() - time.monotonic()
        self._jump_told_at = -math.inf

    def take(self, report: Report) -> None:
        live, to_wall = self._live, self._read_clock()
        interval, due = self._project.config.history.interval, []
        for scanned in report.samples:
            at, loop = scanned[1], live.loops[scanned[0]]
            sample = (scanned[0], at + to_wall, *scanned[2:])
            # A write that fails, or gets through again, is stored whatever the interval.
            if at - loop.stored_at > interval - loop.spec.dt / 2 or sample[6] != loop.latest[6]:
                loop.stored_at = at
                due.append(sample)
            loop.latest = sample
            loop.recent.append(sample)
        self._writer.add_samples(due)
        count_scans(live.timing, report.scans)
        if survey := report.survey:
            self._take_survey(survey, [replace(event, time=event.time + to_wall) for event in report.events])
        if time.monotonic() - self._holding_saved_at >= holding.SAVE_EVERY:
            self._save_holding()

    def take_event(self, event: Event) -> None:
        self._writer.add_event(event)
        self._unshown.append(replace(event, record=None))
        if not event.status:
            return
        loop, trip = self._live.loops[event.source], event.status.trip
        if event.record:
            loop.record, loop.progress = event.record, None
            self._writer.add_tune(event.source, event.record)
        elif event.status.state is State.TUNING:
            loop.record = None
        if trip != loop.status.trip:
            self._memory.remember(event.source, trip=trip, trip_time=trip and event.time, trip_seen=False)
        if self._resumable and event.status.switched_off != loop.status.switched_off:
            self._memory.remember(event.source, switched_off=event.status.switched_off)
        for entry in self._live.alarms.follow(loop.status, event):
            self.notify(entry)
        if event.record or event.kind == "program":
            self._notifier.add(Notice(event.time, event.source, event.kind, None, brief(event.text)[0]))
        if event.record or trip != loop.status.trip or event.status.alarms != loop.status.alarms:
            self._writer.flush_soon()
        loop.status, loop.status_time, loop.program_progress = event.status, event.time, event.status.progress
        if event.kind in ("segment", "program"):
            self._save_program(loop, at_once=True)

    def notify(self, entry: Entry) -> None:
        text = f"tripped: {entry.text}" if entry.kind == "trip" else entry.text
        self._notifier.add(Notice(entry.time or time.time(), entry.loop, entry.kind, entry.cause, text))

    def tell_unsafe(self, unsafe: dict[str, str], occasion: str) -> None:
        for name, cause in unsafe.items():
            self._writer.add_event(
                Event(time.time(), name, "warning", f"the safe output could not be written: {cause}")
            )
            text = f"{occasion}, and THE SAFE OUTPUT COULD NOT BE WRITTEN: {brief(cause)[0]}"
            self._live.alarms.add(name, "alarm", Alarm(Cause.UNSAFE, text), time.time())
            self._notifier.add(Notice(time.time(), name, "stop", Cause.UNSAFE, text))

    def end(self, ended: Ended) -> None:
        self._save_holding()
        for loop in self._live.loops.values():
            if loop.status.program:
                self._save_program(loop, at_once=True)
        self._writer.add_event(Event(time.time(), "", "run", f"stopped: {ended.cause}" if ended.cause else "stopped"))
        self.tell_unsafe(ended.unsafe, "stopped")
        if ended.cause:
            self._notifier.add(Notice(time.time(), None, "stop", "failure", f"stopped: {ended.cause.splitlines()[0]}"))

    def _take_survey(self, survey: Survey, events: list[Event]) -> None:
        """`events` are those that came with it."""
        live = self._live
        for name, terms in survey.terms.items():
            live.loops[name].terms, live.loops[name].structures = terms, survey.structures.get(name, NO_STRUCTURES)
        for name, progress in survey.tunes.items():
            live.loops[name].progress = progress
        live.links = survey.links
        for event in events:
            self.take_event(event)
        for name, structures in survey.structures.items():
            if structures.progress and live.loops[name].status.program:
                live.loops[name].program_progress = structures.progress
                self._save_program(live.loops[name], at_once=False)
        live.alarms.review_trips(survey.lasting, time.time())

    def _read_clock(self) -> float:
        """What to add to a monotonic time to get the wall clock's. A jump of the wall clock is told of."""
        before, wall, now = time.monotonic(), time.time(), time.monotonic()
        if now - before > CLOCK_JUMP / 2:  # this process was paused between the readings
            return self._to_wall
        jump, self._to_wall = wall - now - self._to_wall, wall - now
        if jump < -CLOCK_JUMP:
            for loop in self._live.loops.values():
                loop.recent.clear()  # a trend needs them in order
        if abs(jump) > CLOCK_JUMP and now - self._jump_told_at > JUMP_WARNING_EVERY:
            self._jump_told_at = now
            way, effect = ("ahead", "will show a gap") if jump > 0 else ("back", "gets new samples among earlier ones")
            self._writer.note(f"the clock has jumped {way} by {abs(jump):.0f} s. Control goes on; the history {effect}")
        return self._to_wall

    def _save_program(self, loop: LiveLoop, at_once: bool) -> None:
        configured = self._project.config.loops.get(loop.spec.name)  # unless a reload is removing it
        if self._resumable and configured:
            programs.save(self._memory, loop, configured.setpoint, at_once)

    def _save_holding(self) -> None:
        self._holding_saved_at = time.monotonic()
        for loop in self._live.loops.values() if self._resumable else ():
            holding.save(self._memory, loop)
