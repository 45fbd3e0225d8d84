"""The results of scenarios as one self-contained page."""

from collections.abc import Sequence
from datetime import datetime
from importlib import metadata, resources
from pathlib import Path

import numpy as np

from loopwright.hil.result import Check, Outcome, Result, Trend, Unfinished, summary
from loopwright.hil.way import Way
from loopwright.reports.figures import BLUE, GREY, ORANGE, RED, Figure, _line, _stacked, _title
from loopwright.reports.markup import Markup, chart, row, table, tag
from loopwright.reports.page import POLICY, _replace

MAX_EVENTS = 100  # rows for one scenario
_WAYS = {
    Way.SIL: "in virtual time",
    Way.VIRTUAL_PLC: "in real time, on a virtual PLC",
    Way.RIG: "in real time, on a rig",
    Way.PLANT: "in real time, as the plant of another controller",
}
_STYLE = """
.verdict.failed { border-color: var(--red); background: #fdf0ee; white-space: pre-wrap; }
.checks tbody th { width: 4em; font-weight: 600; }
.events tbody th { width: 5em; white-space: nowrap; }
summary { cursor: pointer; color: var(--soft); }
"""


def write_test_report(path: Path, outcomes: Sequence[Outcome]) -> None:
    from plotly.offline import get_plotlyjs

    assets = resources.files("loopwright.reports")
    made = f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z} · Loopwright {metadata.version('loopwright')}"
    failed = [str(outcome.path) for outcome in outcomes if not (isinstance(outcome, Result) and outcome.passed)]
    verdict = summary(outcomes) + "".join(f"\n    {name}" for name in failed)
    head = tag(
        "head",
        Markup(f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{POLICY}">'),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", "Test report"),
        tag("style", Markup(assets.joinpath("report.css").read_text("utf-8") + _STYLE)),
    )
    body = tag(
        "body",
        tag("header", tag("div", made, css="soft"), tag("h1", "Test report")),
        tag("p", verdict, css="verdict failed" if failed else "verdict"),
        *map(_section, outcomes),
        tag("script", Markup(get_plotlyjs())),
        tag("script", Markup(assets.joinpath("draw.js").read_text("utf-8"))),
    )
    _replace(path, f'<!doctype html>\n<html lang="en">{head}{body}</html>\n')


def _section(result: Outcome) -> Markup:
    if isinstance(result, Unfinished):
        return tag("section", tag("h2", str(result.path)), tag("p", result.cause, css="verdict failed"))
    checks = [
        row(["pass" if c.passed else "FAIL", c.loop, c.when, c.expected, c.measured], "" if c.passed else "fragile")
        for c in result.checks
    ]
    events = [row([f"{max(e.time, 0):.5g} s", e.source, e.text]) for e in result.events[:MAX_EVENTS]]
    counted = f"{len(events)} of {len(result.events)}" if result.events[MAX_EVENTS:] else len(events)
    return tag(
        "section",
        tag("h2", result.title or result.path.stem),
        tag("p", f"{result.path}, run {_WAYS[result.way]}", css="soft"),
        *(tag("p", warning, css="verdict warned") for warning in result.warnings),
        table(["", "loop", "when", "expected", "measured"], checks, css="checks"),
        *(chart(_figure(result, name, trend), name) for name, trend in result.trends.items()),
        tag("details", tag("summary", f"Events ({counted})"), table([], events, css="events")),
    )


def _figure(result: Result, name: str, trend: Trend) -> Figure:
    """In seconds, as the scenario is written. Windows that failed are shaded."""
    time = trend.time
    data = [
        _line("PV", time, trend.pv, {"color": BLUE, "width": 2}),
        _line("setpoint", time, trend.setpoint, {"color": "#1c2430", "width": 1, "dash": "dot", "shape": "hv"}),
        _line("output", time, trend.output, {"color": ORANGE, "width": 1.5, "shape": "hv"}, yaxis="y2"),
    ]
    if not np.allclose(trend.reading, trend.pv, equal_nan=True):
        data.insert(0, _line("reading", time, trend.reading, {"color": GREY, "width": 1}, opacity=0.6))
    trips = [event.time for event in result.events if event.kind == "trip" and event.source == name]
    failed = {check.window: check for check in result.checks if check.loop == name and not check.passed}
    layout = _stacked("s", _title("PV", trend.unit), _title("output", trend.output_unit))
    layout["shapes"] = [_shade(check, index == 0) for index, check in enumerate(failed.values())] + [
        {"type": "line", "x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1, "line": {"color": RED, "width": 1}}
        | {"name": "trip", "showlegend": index == 0}
        for index, at in enumerate(trips[:MAX_EVENTS])
    ]
    return {"data": data, "layout": layout}


def _shade(check: Check, in_legend: bool) -> Figure:
    start, end = check.window
    place = {"type": "rect", "x0": start, "x1": end, "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
    look = {"fillcolor": "rgba(180, 35, 24, 0.08)", "line": {"width": 0}}
    return place | look | {"name": "failed", "showlegend": in_legend}
