"""The keys of a `serial` link. docs/microcontrollers.md describes them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from loopwright.config.base import Fault, Time
from loopwright.config.links import BoardConfig, Range
from loopwright.config.points import Place
from loopwright.engine.spec import LinkSpec, LoopSpec, Signal
from loopwright_bridge.serial_link import MAX_WATCHDOG, channel_range

FULL_PWM = 255


class SerialConfig(BoardConfig):
    watchdog: Annotated[Time, Field(gt=0, le=MAX_WATCHDOG)] | None = None

    def channel_range(self, channel: str, writable: bool) -> Range:
        return channel_range(channel, writable)

    def signal(self, name: str, place: Place, writable: bool, role: str = "") -> tuple[Signal, Range]:
        signal, raw_range = super().signal(name, place, writable, role)
        return replace(signal, whole=True), raw_range

    def spec(self, name: str, loops: Sequence[LoopSpec]) -> LinkSpec:
        quiet = min((loop.dt for loop in loops), default=0.0)
        if self.watchdog and self.watchdog < 2 * quiet:
            raise Fault(f"must be at least two sample times, {2 * quiet:g} s, or it expires between scans", "watchdog")
        return super().spec(name, loops)

    def switched_on(self, raw_range: Range, limits: Range) -> float:
        return min(raw_range[1], FULL_PWM)


TYPES = {"serial": SerialConfig}
