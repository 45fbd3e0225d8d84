"""Carrying out an operator's command on a loop, between two scans."""

import math
from dataclasses import replace
from typing import cast

from loopwright.control.gains import Gains
from loopwright.control.parameters import Parameters
from loopwright.durations import in_words
from loopwright.engine.loop import Loop
from loopwright.engine.messages import AbortTune, Change, Command, ProgramOrder, StartTune, State
from loopwright.engine.program import Action, Phase, Progress
from loopwright.engine.spec import LoopSpec, Mode
from loopwright.engine.stages.override import Override
from loopwright.engine.stages.programmer import Programmer, objection
from loopwright.engine.words import amount, describe_parameters
from loopwright.errors import InputError, JobError


def carry_out(loop: Loop, command: Command) -> None:
    """Raises InputError for a value that can never be right, and JobError for a command that comes at a wrong time."""
    try:
        _carry_out(loop, command)
    except (InputError, JobError):
        raise
    except Exception as error:
        loop.fail(error)
        raise JobError(
            f"{loop.spec.name}: an internal error, which should be reported, has tripped it: {error!r}"
        ) from None


def _carry_out(loop: Loop, command: Command) -> None:
    match command:
        case Change():
            command = _with_parameters(loop, command)
            _check_values(loop, command)
            _check_state(loop, command)
            _change(loop, command)
        case ProgramOrder(action=Action.START):
            _start_program(loop, command)
        case ProgramOrder():
            _steer_program(loop, command)
        case StartTune():
            _start_tune(loop, command)
        case AbortTune():
            loop.end_test(command.cause)


def _with_parameters(loop: Loop, change: Change) -> Change:
    if not change.gains:
        return change
    return replace(change, parameters=with_gains(loop.spec, loop.parameters, change.gains))


def with_gains(loop: LoopSpec, present: Parameters | None, gains: Gains) -> Parameters:
    """The model and the rest stay."""
    if present and present.rows:
        raise InputError(
            f"{loop.name}: its gains come from its schedule; tune it, or edit the rows in the file and reload"
        )
    return replace(present, gains=gains) if present else Parameters(gains, loop.model)


def _check_values(loop: Loop, change: Change) -> None:
    spec = loop.spec
    if change.setpoint is not None:
        _check_range(loop, "setpoint", change.setpoint, spec.setpoint_range)
        if spec.remote_setpoint:
            raise InputError(f"{spec.name}: its setpoint comes from remote_setpoint; change it on the device")
        if outer := loop.source.name:
            raise InputError(f"{spec.name}: its setpoint is the output of {outer}; put {outer} in manual and set that")
    if change.mode and spec.remote_mode:
        raise InputError(f"{spec.name}: its mode comes from remote_mode; change it on the device")
    if change.output is not None:
        _check_range(loop, "output", change.output, spec.output_limits)


def _check_range(loop: Loop, what: str, value: float, limits: tuple[float, float]) -> None:
    if not math.isfinite(value):
        raise InputError(f"{loop.spec.name}: the {what} must be a finite number, not {value}")
    if not limits[0] <= value <= limits[1]:
        given, low, high = (amount(each, "", 12) for each in (value, *limits))
        raise InputError(f"{loop.spec.name}: the {what} {given} is outside its limits, {low} to {high}")


def _check_state(loop: Loop, change: Change) -> None:
    name = loop.spec.name
    if change.mode is Mode.AUTO and not (change.parameters or loop.gains):
        raise JobError(f"{name}: it has no gains, so it cannot go to auto; tune it or set gains first")
    # While an outer loop is tripped, an inner one may only be put in auto, to follow its safe setpoint.
    if (outer := loop.source.trip) and (change.parameters or (change.mode or loop.mode) is not Mode.AUTO):
        raise JobError(f"{name}: {outer.text}. Until that is acknowledged, it can only follow that loop in auto")
    if change.setpoint is not None and loop.program and loop.program.progress.phase is not Phase.WAITING:
        raise JobError(f"{name}: its setpoint comes from the programme {loop.program.program.name}; stop that first")
    if change.acknowledge and loop.trip and loop.guard.problem:
        raise JobError(f"{name}: the trip stays, because {loop.guard.problem.text} (in the latest scan)")
    if change.output is not None:
        if loop.state in (State.WAITING, State.TRIPPED, State.TRACKING):
            raise JobError(f"{name}: the output cannot be set now: {_obstacle(loop)}")
        if (change.mode or loop.mode) is not Mode.MANUAL:
            raise JobError(f"{name}: the output can be set only in manual; switch the mode too")


def _change(loop: Loop, change: Change) -> None:
    spec, done = loop.spec, []
    if new := change.parameters:
        done.append(f"gains set to {describe_parameters(new)} (from {describe_parameters(loop.parameters)})")
        loop.set_parameters(new)
    if change.setpoint is not None:
        done.append(f"setpoint set to {amount(change.setpoint, spec.unit)} (from {amount(loop.setpoint, spec.unit)})")
        loop.source.target = change.setpoint
    if change.mode:
        done.append(f"mode set to {change.mode} (from {loop.mode})")
        loop.set_mode(change.mode)
    if change.output is not None:
        done.append(f"output set to {amount(change.output, spec.output_unit)}")
        loop.set_output(change.output)
    if change.acknowledge and loop.trip:
        done.append("trip acknowledged")
        loop.resume()
    if done:
        loop.tell("change", "; ".join(done) + (f", by {change.by}" if change.by else ""))


def _start_tune(loop: Loop, order: StartTune) -> None:
    name = loop.spec.name
    if order.setpoint is not None:
        _check_range(loop, "tuning setpoint", order.setpoint, loop.spec.setpoint_range)
    if loop.state not in (State.MANUAL, State.AUTO) or loop.guard.problem:
        raise JobError(f"{name}: a tune cannot start now: {_obstacle(loop)}")
    if outer := loop.source.trip:
        raise JobError(f"{name}: a tune cannot start now: {outer.text}")
    destination = loop.output_stage.destination
    main = cast(Loop, destination.main) if isinstance(destination, Override) else loop
    if running := loop.program or main.program:
        raise JobError(f"{name}: a tune cannot start now: stop the programme {running.program.name} first")
    limiters = [link.limiter for link in main.output_stage.overrides if isinstance(link, Override)]
    sharing = [main, *limiters]
    if main.source.trip or any(each.state is State.TRIPPED for each in limiters):
        raise JobError(f"{name}: a tune cannot start now: another loop that acts on the same output has tripped")
    if other := next((each for each in sharing if each.state is State.TUNING), None):
        raise JobError(f"{name}: a tune cannot start now: {other.spec.name} is being tuned on the same output")
    try:
        loop.start_test(order)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _start_program(loop: Loop, order: ProgramOrder) -> None:
    name, program = loop.spec.name, order.program
    assert program
    if cause := objection(program, loop.spec, loop.source.name):
        raise InputError(f"{name}: it cannot run the programme {program.name}: {cause}")
    if loop.program:
        raise JobError(f"{name}: it already has the programme {loop.program.program.name}; stop that first")
    if not loop.gains:
        raise JobError(f"{name}: it has no gains, so it cannot run a programme; tune it or set gains first")
    if loop.state not in (State.MANUAL, State.AUTO):
        raise JobError(f"{name}: a programme cannot start now: {_obstacle(loop)}")
    loop.program = Programmer(program, Progress(starts_in=order.delay), loop.setpoint)
    when = f"will start in {in_words(order.delay)}" if order.delay else "started"
    loop.tell("segment", f"programme {program.name} {when}" + (f", by {order.by}" if order.by else ""))
    if not order.delay:
        loop.program.step(loop, 0.0)


def _steer_program(loop: Loop, order: ProgramOrder) -> None:
    name, by = loop.spec.name, f", by {order.by}" if order.by else ""
    if not (running := loop.program):
        raise JobError(f"{name}: no programme is running")
    progress, title = running.progress, f"programme {running.program.name}"
    if order.action is Action.STOP:
        return running.end(loop, f"was stopped{by}")
    if progress.segment < 0:
        raise JobError(f"{name}: the {title} has not begun yet, so it can only be stopped")
    if order.action is Action.SKIP:
        loop.tell("segment", f"{title}: segment {progress.segment + 1} skipped{by}")
        return running.skip(loop)
    running.pause(order.action is Action.PAUSE)
    loop.tell("segment", f"{title} {'paused' if progress.paused else 'resumed'}{by}")


def _obstacle(loop: Loop) -> str:
    if loop.trip:
        return f"the loop has tripped ({loop.trip.text}); acknowledge that first"
    if loop.state is State.TRACKING and loop.spec.select:
        return f"{loop.spec.output}, whose output it limits, has to be running first"
    if loop.state is State.TRACKING:
        return f"its inner loop {loop.spec.output} has to be tuned and in auto first"
    if loop.state is State.TUNING:
        return "a tune is already running"
    return loop.guard.problem.text if loop.guard.problem else "the loop is still waiting for its device"
