"""`loopwright check`: validate a configuration and read its points."""

import math
from typing import TYPE_CHECKING

from loopwright.cli.arguments import ConfigArgument
from loopwright.errors import JobError
from loopwright.terminal import out
from loopwright_bridge import Link, LinkError, Point

if TYPE_CHECKING:
    from loopwright.engine.spec import Signal, Spec

Item = tuple[str, "Signal", str, tuple[float, float]]  # key, point, unit, limits


def command(config: ConfigArgument) -> None:
    """Validate a configuration and read every point once. Nothing is written."""
    from loopwright.engine.links import build_links
    from loopwright.service.notices import warn_of_gaps
    from loopwright.service.project import Project

    spec = Project.load(config).config.spec
    links, items = build_links(spec), _items(spec)
    out.print(f"{config} is valid")
    failures = 0
    for name, link in links.items():
        try:
            _open(link)
            failures += sum(not _show(link, item) for item in items if item[1].link == name)
        except LinkError as error:
            out.print(f"links.{name}: {error}", style="red")
            failures += 1
        finally:
            link.close()
    warn_of_gaps(spec)
    if failures:
        raise JobError(f"{config}: {failures} of its links and points could not be read")


def _items(spec: "Spec") -> list[Item]:
    from loopwright.engine.spec import UNLIMITED

    items: list[Item] = []
    for name, loop in spec.loops.items():
        as_pv, as_output = (loop.unit, loop.pv_limits), (loop.output_unit, loop.output_limits)
        meaning = {"pv": as_pv, "remote_setpoint": as_pv, "position": (loop.output_unit, UNLIMITED)}
        items += [(f"{name}.{key}", signal, *meaning.get(key, ("", UNLIMITED))) for key, signal in loop.inputs.items()]
        if not isinstance(loop.output, str):
            unit, limits = ("", (0.0, 1.0)) if loop.pulses else as_output
            items.append((f"{name}.output", loop.output, unit, limits))
    beats = ((name, link.heartbeat) for name, link in spec.links.items())
    return items + [(f"{name}.heartbeat", signal, "", UNLIMITED) for name, signal in beats if signal]


def _open(link: Link) -> None:
    try:
        link.open()
    except LinkError:
        raise
    except Exception as error:
        raise LinkError(f"{type(error).__name__}: {error}") from error


def _show(link: Link, item: Item) -> bool:
    from loopwright.engine.words import amount, place

    key, signal, unit, (low, high) = item
    point = signal.point
    coding = "" if point.channel else f", {point.type}" + (f" {point.order}" if point.type[-2:] in ("32", "64") else "")
    heading = f"{key:16} {place(signal)}{coding}:"
    try:
        raw = link.read((point,))[0]
        value = math.nan if isinstance(raw, LinkError) else raw * signal.scale + signal.offset
    except Exception as error:
        raw = error if isinstance(error, LinkError) else LinkError(f"{type(error).__name__}: {error}")
    if isinstance(raw, LinkError):
        out.print(f"{heading} {raw}{_reference_hint(point)}", style="red")
        return False
    remark = ""
    if not low <= value <= high:
        remark = f"  (not within its limits, {low:g} to {high:g}: check type, order and scale)"
    elif 0 < abs(raw) < 1e-30:
        remark = "  (so small that type or order is probably wrong)"
    out.print(f"{heading} raw {raw:.10g} = {amount(value, unit, 7)}{remark}", style="yellow" if remark else None)
    return math.isfinite(value)


def _reference_hint(point: Point) -> str:
    if point.channel or not (point.address // 10_000 in (1, 3, 4) and point.address % 10_000):
        return ""
    return (
        f"\n  If {point.address} is from a PLC manual, write reference = {point.address} instead: "
        f"on the wire that is address {point.address % 10_000 - 1}."
    )
