"""`loopwright run`: run the loops."""

import math
from typing import Annotated

from typer import Option

from loopwright.cli.arguments import ConfigArgument
from loopwright.cli.terminal import out
from loopwright.errors import InputError, JobError


def command(
    config: ConfigArgument,
    duration: Annotated[float | None, Option(metavar="S", help="Stop after so many seconds.")] = None,
) -> None:
    """Run the loops until stopped, then write their safe outputs."""
    from loopwright.cli.running import announce, check_end, keep_running, on_signals, printing_events
    from loopwright.service.instance import Instance
    from loopwright.service.project import Project

    if duration is not None and not duration > 0:
        raise InputError(f"--duration: must be above 0, not {duration:g}")
    with Instance(Project.load(config)) as instance, on_signals(instance.supervisor.stop):
        announce(instance.spec, out)
        with printing_events(instance):
            instance.start()
            lasted = keep_running(instance, duration or math.inf)
    check_end(instance.supervisor.ended)
    timing = instance.live.timing.values()
    out.print(
        f"Stopped after {sum(t.scans for t in timing)} scans and {sum(t.overruns for t in timing)} overruns. "
        "The outputs are at their safe values."
    )
    tripped = [
        f"{name}: tripped: {trip.text}" for name, loop in instance.live.loops.items() if (trip := loop.status.trip)
    ]
    if lasted and tripped:
        raise JobError("\n".join(tripped))
