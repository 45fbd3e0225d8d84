"""`loopwright status`: show a running instance."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text
from typer import Option

from loopwright.cli.alarm_lines import alarm_line
from loopwright.cli.arguments import ConfigArgument, JsonFlag
from loopwright.cli.commands.program import program_words
from loopwright.errors import InputError
from loopwright.terminal import out, print_json

REFRESH = 0.5


def command(
    config: ConfigArgument,
    watch: Annotated[bool, Option("--watch", help="Keep the display up to date, until Ctrl-C.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the loops, links and timing of a running instance."""
    from loopwright.service.channel import call

    if as_json and watch:
        raise InputError("--json prints one object, so it does not go with --watch")
    status = call(config, "status")
    if as_json:
        print_json(status)
    elif not watch:
        out.print(_view(status), soft_wrap=False)
    else:
        with suppress(KeyboardInterrupt), Live(_view(status), console=out, auto_refresh=False) as live:
            while True:
                time.sleep(REFRESH)
                live.update(_view(call(config, "status")), refresh=True)


def _view(status: dict[str, Any]) -> Group:
    loops = _table(("loop", "state"), ("PV", "setpoint", "output", "applied"))
    alarms = []
    for loop in status["loops"]:
        tune, unit = loop["tune"], loop["unit"]
        state = f"tuning: {tune['phase']} {tune['progress']:.0%}" if tune else loop["state"]
        values = _value(loop["pv"], unit), _value(loop["setpoint"], unit), *_outputs(loop)
        loops.add_row(*map(Text, (loop["name"], state, *values)), style="red" if loop["trip"] else None)

    notes = [f"{loop['name']}: {note}" for loop in status["loops"] for note in _structures(loop)]

    links = _table(("link", "state"), ("errors",))
    for link in status["links"]:
        links.add_row(Text(link["name"]), "up" if link["up"] else "down", str(link["errors"]))
        if not link["up"]:
            alarms.append(f"{link['name']}: {link['fault']}")

    timing = _table(("line",), ("scans", "overruns", "late p99", "late max", "scan p99", "scan max"))
    for line in status["timing"]:
        times = (f"{1000 * line[what][which]:.2f} ms" for what in ("lateness", "scan_time") for which in ("p99", "max"))
        timing.add_row(Text(line["line"]), str(line["scans"]), str(line["overruns"]), *times)

    if fault := status["history"]["fault"]:
        alarms.append(f"history is being lost: {fault}")
    if fault := status["state_file"]["fault"]:
        alarms.append(f"trips, modes and setpoints cannot be saved for a restart: {fault}")
    if fault := status["notify"]["fault"]:
        alarms.append(f"notifications are failing: {fault}")
    lines = [alarm_line(entry, entry["text"]) for entry in status["alarms"]] + [Text(each, "red") for each in alarms]
    if (file := status["config_file"])["differs"]:
        lines.append(Text(f"{file['path']} differs from what is running; `loopwright reload` applies it", "yellow"))
    return Group(*lines, *[""] * bool(lines), loops, *map(Text, notes), "", links, "", timing)


def _structures(loop: dict[str, Any]) -> Iterator[str]:
    if loop["program"]:
        yield program_words(loop["program"])
    if loop["outputs"]:
        yield ", ".join(f"{each['name']} {_value(each['value'], each['unit'])}" for each in loop["outputs"])
    if loop["schedule"]:
        yield f"gains by {loop['schedule']['by']}: " + ", ".join(
            f"{key} {loop['gains'][key]:.4g}" for key in ("kp", "ti", "td")
        )
    if loop["approach"]:
        yield f"approaching the setpoint ({loop['approach']})"
    if loop["limited_by"]:
        yield f"its output is limited by {loop['limited_by']}"
    if loop["state"] == "auto" and abs(loop["working_setpoint"] - loop["pv"]) < loop["deadband"]:
        yield f"within its dead band of {_value(loop['deadband'], loop['unit'])}"
    if loop["setpoint"] in (loop["setpoint_limits"] or ()):
        yield "its setpoint is at one of its limits"


def _table(words: tuple[str, ...], figures: tuple[str, ...]) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in (*words, *figures):
        table.add_column(heading, justify="left" if heading in words else "right", overflow="fold")
    return table


def _outputs(loop: dict[str, Any]) -> tuple[str, str]:
    asked, applied = (_value(loop[key], loop["output_unit"]) for key in ("output", "applied"))
    return asked, applied if loop["confirmed"] or not math.isfinite(loop["output"]) else f"{applied}, NOT CONFIRMED"


def _value(value: float, unit: str) -> str:
    from loopwright.engine.words import amount

    return amount(value, unit) if math.isfinite(value) else "-"
