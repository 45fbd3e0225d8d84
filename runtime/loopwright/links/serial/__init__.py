"""A microcontroller that speaks our serial protocol."""

from loopwright.engine.spec import LinkSpec, Spec
from loopwright.engine.usage import Usage
from loopwright_bridge import Link
from loopwright_bridge.serial_link import SerialLink

WATCHDOG = 2.0  # seconds of silence after which the board makes its outputs safe


class _Board(SerialLink):
    def __init__(self, link: LinkSpec, usage: Usage) -> None:
        super().__init__(link.settings["port"], link.settings["baudrate"], link.timeout)
        self._link = link
        self.follow(usage)

    def follow(self, usage: Usage) -> None:
        safe = {point: raw for point, raw in usage.safe.items() if raw is not None}
        self._set_watchdog(watchdog(self._link, usage), safe, held=usage.safe.keys() - safe.keys())


def build(sharing: list[LinkSpec], spec: Spec) -> dict[str, Link]:
    (link,) = sharing
    return {link.name: _Board(link, Usage.of(link, spec))}


def watchdog(link: LinkSpec, usage: Usage) -> float:
    quiet = usage.dt or 0.0
    asked: float | None = link.settings["watchdog"]
    return max(asked, 2 * quiet) if asked else max(WATCHDOG, 3 * quiet)
