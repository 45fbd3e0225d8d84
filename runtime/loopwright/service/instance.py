"""A running configuration, and the operations on it that the command line and the web page share."""

import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self

from loopwright.control.parameters import Parameters
from loopwright.engine.messages import AbortTune, Change, Event, PrepareReload, Report, StartTune
from loopwright.engine.spec import NEVER_CLEARED, Mode, Spec
from loopwright.errors import InputError, JobError
from loopwright.service import holding, programs
from loopwright.service.alarm_list import brief
from loopwright.service.channel import Claim
from loopwright.service.edits import edited
from loopwright.service.intake import Intake
from loopwright.service.live import Live, LiveLoop
from loopwright.service.notices import gain_warnings, setpoint_warnings
from loopwright.service.notifier import Notifier
from loopwright.service.project import Project
from loopwright.service.recipients import Recipient, recipients
from loopwright.service.reload import ReloadPlan
from loopwright.service.supervisor import Supervisor
from loopwright.tuning.relay.record import Record

UNSHOWN_EVENTS = 5000  # wait for a terminal that is paused; after that the oldest are only in the history


class Instance:
    """Entering it claims the configuration; `start` runs the loops; leaving it stops them, with the outputs safe.

    `choose` is given the loops as they were left, and returns those to run. `on_report` sees each report too, and must
    not wait. Without `notify`, no notifications are sent. Any thread may call the operations.
    """

    def __init__(
        self,
        project: Project,
        choose: Callable[[Spec], Spec] | None = None,
        on_report: Callable[[Report], None] = lambda _: None,
        notify: bool = True,
    ) -> None:
        self.project, self._choose, self._on_report = project, choose, on_report
        self.unshown: deque[Event] = deque(maxlen=UNSHOWN_EVENTS)
        self.notifier = Notifier(project.path.name, lambda warning: self.writer.note(warning))
        self._recipients = self._make_recipients() if notify else []
        self._changing = threading.Lock()
        self._saving_gains = threading.Lock()
        self._exit = ExitStack()
        self._made_at = time.time()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._claim = stack.enter_context(Claim(self.project.file))
            self.memory = stack.enter_context(self.project.memory(self._warn))
            spec = programs.resumed(self.memory, self.project.config)
            spec = self._choose(spec) if self._choose else holding.resumed(self.memory, spec)
            self.spec = replace(spec, state_file=self.memory.file.path)
            self.live = Live(self.spec, self.project.config.programs)
            self._list_trips(self.spec.loops)
            self.supervisor = Supervisor(self.spec, self._take, self._claim.descriptors)
            self._exit = stack.pop_all()
        return self

    def start(self, words: str = "started") -> None:
        self.writer = self.project.writer(self._warn)
        self._exit.enter_context(self.writer)
        self._exit.enter_context(self.notifier).send_to(self._recipients)
        keepers = self.live, self.memory, self.writer, self.notifier, self.unshown
        self._intake = Intake(self.project, *keepers, resumable=not self._choose)
        self._exit.callback(lambda: self._intake.end(self.supervisor.ended))
        for entry in self.live.alarms.entries():
            if entry.time and entry.time >= self._made_at:  # a trip that this very start has brought about
                self._intake.notify(entry)
        self.writer.add_event(Event(time.time(), "", "run", words))
        self._exit.enter_context(self.supervisor)
        self.supervisor.wait_until_started()
        self._claim.serve(
            {
                "status": self.status,
                "loop": self.loop_status,
                "change": self.change,
                "program": self.program,
                "reload": self.reload,
                "mark_seen": self.mark_seen,
                "reset_trips": self.reset_trips,
                "start_test": self.start_test,
                "abort_test": self.abort_test,
                "test_record": lambda loop: asdict(self.test_record(loop)),
                "flush": self.writer.flush,
            }
        )

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def loop(self, name: str) -> LiveLoop:
        self.project.loop(name)
        if name not in self.live.loops:
            raise JobError(f"{name} is not running: this instance is only for a tune or a test")
        return self.live.loops[name]

    def status(self) -> dict[str, Any]:
        return self.live.as_dict() | {
            "history": {"path": str(self.writer.path), "fault": self.writer.fault},
            "state_file": {"path": str(self.memory.file.path), "fault": self.memory.fault},
            "config_file": {"path": str(self.project.file), "differs": self.file_differs()},
            "notify": {"fault": self.notifier.fault},
            "control_pid": self.supervisor.pid,
        }

    def file_differs(self) -> bool:
        """Whether the configuration has been edited since it was loaded. It waits on the disk."""
        return self.project.differs()

    def loop_status(self, loop: str) -> dict[str, Any]:
        if self.supervisor.finished.is_set():
            raise JobError(f"{loop}: the loops have stopped")
        return self.loop(loop).as_dict()

    def change(
        self,
        loop: str,
        by: str,
        setpoint: float | None = None,
        mode: str | None = None,
        output: float | None = None,
        gains: dict[str, float] | None = None,
        acknowledge: bool = False,
        second_gains: dict[str, float] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> list[str]:
        """Carry out all of it or none, and return once that is on the disk; or with a warning, if the disk fails.

        `gains` and `second_gains` need hold only the ones that change. `parameters` replaces those, the model and the
        schedule. `by` goes into the audit trail.
        """
        live = self.loop(loop)
        in_file = None if setpoint is None else self.project.setpoint_in_file(loop)
        with ExitStack() as saving:
            new = None
            if gains or second_gains or parameters:
                saving.enter_context(self._saving_gains)
                present, edit = live.status.parameters, partial(edited, live.spec, gains, second_gains)
                new = Parameters.from_dict(parameters) if parameters else edit(present)
                saving.enter_context(self.project.saving(self.writer, loop, present, new, None if parameters else edit))
            with self._changing:  # so that what is remembered is what came last; the disk is never waited for in here
                self.supervisor.request(
                    Change(loop, setpoint, Mode(mode) if mode else None, output, None, acknowledge, by, new)
                )
                if setpoint is not None:
                    self.memory.remember(loop, setpoint=setpoint, configured_setpoint=in_file)
                if mode or (new and not self._choose and self.project.config.spec.loops[loop].gains is None):
                    self.memory.remember(loop, mode=live.status.mode)  # a loop's first gains do not put it in auto
        return setpoint_warnings(live.spec, setpoint) + self._flush() + gain_warnings(live.spec, new)

    def mark_seen(self, by: str, ids: Collection[int] | None = None, loop: str | None = None) -> int:
        """By default every entry of the alarm list. Returns how many had not been seen. No output moves."""
        marked = self.live.alarms.mark_seen(ids, loop)
        for entry in marked:
            text = f"the {entry.cause} {entry.kind} was marked as seen, by {by}"
            self.writer.add_event(Event(time.time(), entry.loop, "change", text))
            if entry.latched:
                self.memory.remember(entry.loop, trip_seen=True)
        self._flush()
        return len(marked)

    def reset_trips(self, by: str) -> dict[str, Any]:
        """Acknowledge every trip whose cause has cleared. Returns the loops that were reset, and why any are left."""
        with self._changing:
            trips = {name: trip for name, loop in self.live.loops.items() if (trip := loop.status.trip)}
            left = {
                name: f"nothing can show that the cause of its {trip.cause} trip has cleared; acknowledge it by itself"
                for name, trip in trips.items()
                if trip.cause in NEVER_CLEARED
            }
            outer_first = sorted((name for name in trips if name not in left), key=lambda n: -len(self.spec.chain(n)))
            refusals = self.supervisor.request_all([Change(name, acknowledge=True, by=by) for name in outer_first])
        for name, refusal in zip(outer_first, refusals, strict=True):
            if refusal:
                left[name] = brief(str(refusal).removeprefix(f"{name}: "))[0]
        return {"reset": [name for name in trips if name not in left], "left": left, "warnings": self._flush()}

    def reload(self, by: str) -> dict[str, Any]:
        """Put the file to use as it is now, all of it or none.

        Returns its `differences`, their `effects` and `warnings` as lines; and the loops that were left `unsafe`.
        """
        if self._choose:
            raise JobError(f"{self.project.path}: this instance is only for a tune or a test, and cannot be reloaded")
        with self._saving_gains:
            plan = ReloadPlan.make(self.project, self.spec, self.live, self.memory)
            if not (plan.differences or plan.changes.lines):
                return {"differences": [], "effects": [], "warnings": [], "unsafe": {}}
            with self._changing:
                self.supervisor.request(PrepareReload(plan.changes.part_of(plan.spec), plan.changes))
                self._take_plan(plan, by)
                unsafe = self.supervisor.apply_reload(plan.spec, plan.changes)
                for name, was in plan.renamings:
                    if was not in plan.spec.loops and self.memory[name].trip == self.memory[was].trip:
                        self.memory.remember(was, trip=None)
                self.live.keep_only(plan.spec.loops)
        self._intake.tell_unsafe(unsafe, "a reload stopped driving its output")
        warnings = plan.warnings + self._flush()
        return {"differences": plan.differences, "effects": plan.effects, "warnings": warnings, "unsafe": unsafe}

    def roll_back(self, loop: str, by: str, number: int | None = None) -> list[str]:
        earlier = self.project.history.gains_to_restore(loop, self.loop(loop).status.parameters, number)
        return self.change(loop, f"{by} (roll-back)", parameters=asdict(earlier))

    def program(self, loop: str, by: str, action: str, name: str | None = None, at: float | None = None) -> list[str]:
        """Start the programme `name`, now or at a time in seconds since 1970; or pause, resume, skip or stop it."""
        self.loop(loop)
        with self._changing:
            self.supervisor.request(programs.order(self.project, loop, by, action, name, at))
        return self._flush()

    def start_test(
        self,
        loop: str,
        by: str,
        amplitude: float | None,
        setpoint: float | None = None,
        timeout: float | None = None,
        sign: int | None = None,
    ) -> None:
        """Start a relay test. It is over when the loop's state is no longer "tuning"."""
        self.loop(loop)
        with self._changing:
            self.supervisor.request(StartTune(loop, amplitude, setpoint, timeout, by, sign))

    def abort_test(self, loop: str, by: str) -> None:
        self.loop(loop)
        with self._changing:
            self.supervisor.request(AbortTune(loop, f"aborted by {by}"))

    def test_record(self, loop: str) -> Record:
        """Of the latest relay test, whether it succeeded or not."""
        if not (record := self.loop(loop).record):
            raise JobError(f"{loop}: there is no relay test that has ended")
        return record

    def _take_plan(self, plan: ReloadPlan, by: str) -> None:
        """Before the loops change, so that whatever the new ones report has its place."""
        added = plan.spec.loops.keys() - self.spec.loops.keys()
        self.memory.configure(plan.config.spec)
        for name in plan.changes.loops & self.spec.loops.keys() & plan.spec.loops.keys():
            before, after = self.live.loops[name].status.parameters, plan.spec.loops[name].parameters
            if before and before != after:
                self.writer.add_earlier_gains(name, before)
            elif after and not before:
                self.memory.remember(name, mode=Mode.MANUAL)  # a loop's first gains do not put it in auto
        self.live.configure(plan.spec, plan.config.programs)
        self.spec, self.project.config, self.project.tables = plan.spec, plan.config, plan.tables
        for name, was in plan.renamings:  # the same trip, and not a new one; but a name in use is still reported on
            if name in added and (left := self.memory[was]).trip and not self.memory[name].trip:
                self.memory.remember(name, trip=left.trip, trip_time=left.trip_time, trip_seen=left.trip_seen)
                self.live.loops[name].status = replace(self.live.loops[name].status, trip=left.trip)
        self._list_trips(added)
        self.writer.set_limits(plan.config.history.keep_days, plan.config.history.max_megabytes)
        self.notifier.send_to(plan.recipients)
        self._intake.take_event(Event(time.time(), "", "change", f"reloaded by {by}: {plan.summary}"))

    def _list_trips(self, names: Iterable[str]) -> None:
        """Those that these loops bring from an earlier run, or from an earlier name."""
        for name in names:
            if trip := self.live.loops[name].status.trip:
                self.live.alarms.add(name, "trip", trip, self.memory[name].trip_time, self.memory[name].trip_seen)

    def _flush(self) -> list[str]:
        """Wait until a change is on the disk. Returns a warning if the disk fails."""
        self.writer.flush_soon()
        if not self.memory.flush():
            return [f"the change is in force but not saved ({self.memory.fault}), so a restart may lose it"]
        return [] if self.writer.flush() else [f"the change is in force but not in the history ({self.writer.fault})"]

    def _warn(self, text: str) -> None:
        self.unshown.append(Event(time.time(), "", "warning", text))

    def _make_recipients(self) -> list[Recipient]:
        try:
            return recipients(self.project.config.notify)
        except InputError as error:
            if not self._choose:
                raise
            self._warn(f"{error}, so no notifications are sent")  # a shell may lack the service's secrets
            return []

    def _take(self, report: Report) -> None:
        self._intake.take(report)
        self._on_report(report)
