"""What a link is told of its loops beforehand, so that its device can make the outputs safe without us."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from loopwright.engine.spec import LinkSpec, LoopSpec, Signal, Spec
from loopwright_bridge import Point


@dataclass(frozen=True)
class Usage:
    """A link that is made with one has a method `follow`, by which a reload gives it another while it stays open.

    That may be called while another thread opens the link, so it only takes note. The link acts on it at the start of
    its next read or write, and a read of no points does nothing else.
    """

    points: tuple[Point, ...]
    safe: dict[Point, float | None]
    dt: float | None  # the shortest sample time of the loops that really run, since a tune leaves some out

    @classmethod
    def of(cls, link: LinkSpec, spec: Spec) -> Self:
        loops = [loop for loop in spec.loops.values() if link.name in loop.links]
        safe = safe_values(link.name, (*loops, *link.parked))
        others = [signal for loop in loops for _, signal in (*loop.inputs.items(), *loop.flags)] + [link.heartbeat]
        points = *safe, *(signal.point for signal in others if signal and signal.link == link.name)
        return cls(points, safe, min((loop.dt for loop in loops), default=None))


def safe_values(link: str, loops: Iterable[LoopSpec]) -> dict[Point, float | None]:
    """The raw safe value of each output that these loops have on the link; None for one that is held."""
    plain = (each for loop in loops for each in loop.outputs.values())
    return {out.point: _raw(loop, out) for loop in plain if isinstance(out := loop.output, Signal) and out.link == link}


def _raw(loop: LoopSpec, output: Signal) -> float | None:
    if loop.safe is None:
        return None
    return output.raw(float(loop.safe == loop.output_limits[1]) if loop.pulses else loop.safe)
