"""An instance's status as Prometheus metrics."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from loopwright.engine.messages import State

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(status: dict[str, Any]) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Status(status))
    return generate_latest(registry)


class _Status(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        loops, links, lines = (self._status[key] for key in ("loops", "links", "timing"))
        for key, unit, text in (
            ("pv", "unit", "The process value; NaN while there is no good reading."),
            ("setpoint", "unit", "The setpoint."),
            ("output", "output_unit", "The output that the loop asks for."),
            ("applied", "output_unit", "The last output that the device acknowledged."),
        ):
            yield _family(key, text, "loop unit", [(loop["name"], loop[unit], loop[key]) for loop in loops])
        confirmed = [(loop["name"], loop["confirmed"]) for loop in loops]
        yield _family("confirmed", "1 if the latest write of the output got through.", "loop", confirmed)
        yield _family("alarms", "Alarms that are active.", "loop", [(x["name"], len(x["alarms"])) for x in loops])
        states = [(loop["name"], state.value, loop["state"] == state) for loop in loops for state in State]
        yield _family("state", "1 for the state that the loop is in.", "loop state", states)
        yield _family("link_up", "1 while the device answers.", "link", [(each["name"], each["up"]) for each in links])
        errors = [(link["name"], link["errors"]) for link in links]
        yield _family("link_errors_total", "Exchanges with the device that failed.", "link", errors)
        for key, text in (("scans", "Scans made."), ("overruns", "Scans skipped, because their time had passed.")):
            yield _family(f"{key}_total", text, "line", [(line["line"], line[key]) for line in lines])
        for key, text in (("lateness", "How late scans began"), ("scan_time", "How long scans took")):
            values = [(line["line"], *pair) for line in lines for pair in line[key].items()]
            yield _family(f"{key}_seconds", f"{text}, since the start.", "line statistic", values)
        yield _family("history_ok", "0 while history is being lost.", "", [(not self._status["history"]["fault"],)])
        saved = [(not self._status["state_file"]["fault"],)]
        yield _family("state_file_ok", "0 while trips, modes and setpoints cannot be saved.", "", saved)


def _family(name: str, text: str, labels: str, rows: list[Any]) -> Metric:
    """Each row holds the labels' values, and then the number."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"loopwright_{name}", text, labels=labels.split())
    for *values, number in rows:
        family.add_metric(values, float(number))
    return family
