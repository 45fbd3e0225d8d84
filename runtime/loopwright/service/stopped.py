"""The changes that make sense while no instance is running. They reach the files, and no device."""

import time

from loopwright.control.gains import Gains
from loopwright.engine.messages import Event
from loopwright.engine.words import describe_gains
from loopwright.errors import JobError
from loopwright.service.channel import Claim
from loopwright.service.project import Project


def set_gains(project: Project, loop: str, gains: Gains, by: str) -> list[str]:
    """Returns warnings."""
    warnings: list[str] = []
    present = project.config.spec.loops[loop].gains
    with Claim(project.file), project.memory(warnings.append), project.writer(warnings.append) as writer:
        with project.saving_gains(writer, loop, gains, present):
            pass
        text = f"gains set to {describe_gains(gains)} (from {describe_gains(present)}), by {by}"
        writer.add_event(Event(time.time(), loop, "change", text))
    return warnings


def acknowledge(project: Project, loop: str, by: str) -> None:
    project.loop(loop)
    with Claim(project.file), project.memory(lambda _: None) as memory:
        if memory[loop].trip:
            memory.remember(loop, trip=None)
            if not memory.flush():
                raise JobError(f"{memory.file.path}: the trip stays latched: {memory.fault}")
            with project.writer(lambda _: None) as writer:
                writer.add_event(Event(time.time(), loop, "change", f"trip acknowledged, by {by}"))
