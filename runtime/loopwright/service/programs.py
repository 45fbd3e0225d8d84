"""The service's part in a programme: orders by name and by the wall clock, and carrying on after a restart."""

import math
import time
import zlib
from dataclasses import astuple, replace

from loopwright.config.base import suggestion
from loopwright.config.schema import Config
from loopwright.durations import DAY
from loopwright.engine.messages import ProgramOrder
from loopwright.engine.program import Action, Phase, Program, Progress
from loopwright.engine.spec import Cause, Mode, Spec, Trip
from loopwright.engine.state_file import SavedProgram
from loopwright.errors import InputError
from loopwright.service.live import LiveLoop
from loopwright.service.project import Project
from loopwright.store.memory import Memory

SAVE_EVERY = 10.0  # seconds, and so the most of a programme that is run twice after a power cut
LONGEST_DELAY = 366 * DAY
CLOCK_SLACK = 60.0  # a clock that is further behind the last save than this cannot say how long the gap was


def order(project: Project, loop: str, by: str, action: str, name: str | None, at: float | None) -> ProgramOrder:
    if action not in list(Action):
        raise InputError(f'{loop}: there is no action "{action}" ({suggestion(action, list(Action))})')
    if action != Action.START:
        if name is not None or at is not None:
            raise InputError(f"{loop}: a name and a time go only with start")
        return ProgramOrder(loop, Action(action), by=by)
    tables = project.config.programs
    if name not in tables:
        problem = "name the programme to start" if name is None else f'there is no programme "{name}"'
        raise InputError(f"{project.path}: {problem} ({suggestion(name or '', list(tables))})")
    assert name
    program, delay = tables[name].build(name), 0.0 if at is None else at - time.time()
    if cause := tables[name].objection(program, project.config.spec, loop):
        raise InputError(f"{loop}: it cannot run the programme {name}: {cause}")
    if not -CLOCK_SLACK < delay < LONGEST_DELAY:
        raise InputError(f"{loop}: the time of the start must lie within the next year")
    return ProgramOrder(loop, Action.START, program, max(delay, 0.0), by)


def save(memory: Memory, loop: LiveLoop, configured_setpoint: float | None, at_once: bool) -> None:
    """A programme sets the mode at each of its ends, and one that ends in auto leaves its setpoint."""
    name, status, progress, now = loop.spec.name, loop.status, loop.program_progress, time.time()
    if not (status.program and progress):
        held = {"setpoint": status.setpoint, "configured_setpoint": configured_setpoint}
        return memory.remember(name, program=None, mode=status.mode, **(held if status.mode is Mode.AUTO else {}))
    if at_once or not (saved := memory[name].program) or abs(now - saved.time) >= SAVE_EVERY:
        saved = SavedProgram(status.program.name, _checksum(status.program, progress), now, progress)
        memory.remember(name, program=saved, mode=status.mode)


def resumed(memory: Memory, config: Config) -> Spec:
    """The loops as they were left, with their programmes. The engine gives one up if the gap was too long."""
    spec = memory.resumed()
    for name, loop in spec.loops.items():
        if not (saved := memory[name].program):
            continue
        table = config.programs.get(saved.name)
        program = table and table.build(saved.name)
        if not (table and program) or _checksum(program, saved.progress) != saved.checksum:
            cause = "it has been changed in the configuration"
        elif saved.progress.phase is Phase.WAITING and config.loops[name].restart == "manual":
            cause = 'it would start by itself, and the loop has restart = "manual"'
        elif not (cause := table.objection(program, spec, name) or ("" if loop.gains else "the loop has no gains")):
            spec.loops[name] = replace(loop, program=(program, _after(saved, program)))
            continue
        trip = loop.trip or Trip(Cause.PROGRAM, f"programme {saved.name} was given up at a restart, because {cause}")
        memory.remember(
            name,
            program=None,
            mode=Mode.MANUAL,
            switched_off=True,
            trip=trip,
            trip_time=memory[name].trip_time or time.time(),
        )
        spec.loops[name] = replace(loop, mode=Mode.MANUAL, switched_off=True, trip=trip)
    return spec


def _after(saved: SavedProgram, program: Program) -> Progress:
    progress, gap = saved.progress, time.time() - saved.time
    gap = max(gap, 0.0) if gap > -CLOCK_SLACK else math.inf
    if progress.phase is Phase.WAITING and gap - progress.starts_in <= program.resume_within:
        return replace(progress, starts_in=max(progress.starts_in - gap, 0.0))
    interrupted_for = progress.interrupted_for + gap - progress.starts_in
    return replace(progress, phase=Phase.INTERRUPTED, starts_in=0.0, interrupted_for=interrupted_for)


def _checksum(program: Program, progress: Progress) -> int:
    """Segments that are still to come may be edited."""
    return zlib.crc32(repr([astuple(segment) for segment in program.segments[: progress.segment + 1]]).encode())
