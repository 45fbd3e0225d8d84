"""What a user is told before outputs move, and after they have stopped."""

from collections.abc import Iterator
from contextlib import suppress

from rich.console import Console

from loopwright.control.parameters import Parameters
from loopwright.engine.messages import Ended
from loopwright.engine.spec import UNLIMITED, LoopSpec, Mode, Spec
from loopwright.engine.stages.response import response_time
from loopwright.engine.words import between, output_place, safe_words
from loopwright.errors import InputError, JobError
from loopwright.terminal import warn

LONG_RESPONSE = 3600.0  # seconds; few users would expect a dead sensor to go unnoticed for longer


def announce(spec: Spec, console: Console) -> None:
    """Say which outputs will move, and how far."""
    for name, loop in spec.loops.items():
        console.print(
            f"{name}: will drive its output ({output_place(loop)}) {between(loop, loop.output_limits)}; "
            f"on a trip or a stop it {safe_words(loop)}"
        )
        if not loop.safety.response_time and (window := response_time(loop, loop.gains)) > LONG_RESPONSE:
            console.print(
                f"{name}: may stay at full output for {window / 3600:.1f} h before a PV that does not respond is "
                "noticed; set safety.response_time to what the process can bear"
            )
        if loop.trip:
            warn(f"{name} stays tripped until `loopwright set` with --acknowledge: {loop.trip.text}")
        elif loop.program:
            console.print(f"{name}: carries on with the programme {loop.program[0].name}, unless the gap was too long")
        elif not loop.gains:
            console.print(f"{name}: has no gains, so it waits in manual; `loopwright tune` finds them")
            if loop.select:
                warn(f"{name} does not limit the output of {loop.output} until it has gains and is in auto")
        elif loop.mode is Mode.MANUAL and not loop.remote_mode:
            console.print(f"{name}: waits in manual, until `loopwright set` with --mode auto")
    warn_of_gaps(spec)


def warn_of_gaps(spec: Spec) -> None:
    for warning in gaps(spec):
        warn(warning)


def gaps(spec: Spec) -> Iterator[str]:
    """What is allowed, but unlikely to be meant or safe."""
    for loop in spec.loops.values():
        yield from setpoint_warnings(loop, loop.setpoint)
    for name, link in spec.links.items():
        for loop in link.parked:
            yield f"{loop.name} is not run, but the heartbeat of {name} covers it too, so its output {safe_words(loop)}"
    if unlimited := [name for name, loop in spec.loops.items() if loop.pv_limits == UNLIMITED]:
        more = f" and {len(unlimited) - 3} more" if unlimited[3:] else ""
        yield f"{', '.join(unlimited[:3])}{more}: without pv.limits, no PV is too high or too low to go on"
    for name, link in spec.links.items():
        for warning in link.warnings:
            yield f"{name}: {warning}"


def setpoint_warnings(loop: LoopSpec, setpoint: float | None) -> list[str]:
    if setpoint is None or setpoint not in loop.pv_limits:
        return []
    return [
        f"{loop.name}: the setpoint {setpoint:g} is at a limit of pv.limits, so the loop trips as soon as the PV "
        "passes it; move the one or the other"
    ]


def gain_warnings(loop: LoopSpec, parameters: Parameters | None) -> list[str]:
    """Swings may take many periods to grow out of the noise, and the saved model can tell at once.

    It is for one operating point, so it says nothing of a schedule. A start leaves this out, since the import is slow.
    """
    if not (parameters and (saved := parameters.model)) or parameters.rows:
        return []
    import numpy as np

    from loopwright.tuning.analysis.margins import margins
    from loopwright.tuning.models.plant import Model

    # A model that was typed in may be beyond the analysis.
    with suppress(InputError, ValueError, ArithmeticError), np.errstate(all="ignore"):
        model, gains = Model(saved.num, saved.den, saved.delay), parameters.gains
        if not margins(model, gains, loop.dt, pv_filter=loop.pv_filter).stable:
            calmer = "lower kp or td, or raise ti" if gains.td else "lower kp or raise ti"
            remedy = "check the sign of kp" if gains.kp * model.gain < 0 else calmer
            return [f"{loop.name}: its gains are unstable on its saved model. Unless the process has changed, {remedy}"]
    return []


def check_end(ended: Ended) -> None:
    """Raise JobError unless the loops stopped when asked, with every output written."""
    lines = [f"stopped: {ended.cause}"] if ended.cause else []
    lines += [f"{name}: THE SAFE OUTPUT COULD NOT BE WRITTEN: {cause}" for name, cause in ended.unsafe.items()]
    if lines:
        raise JobError("\n".join(lines))
