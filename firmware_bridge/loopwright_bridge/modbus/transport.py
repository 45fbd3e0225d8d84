"""What carries requests to devices: the rests that they need, and how a connection that has died is noticed."""

from collections.abc import Mapping
from time import monotonic
from typing import Protocol

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.modbus.request import Request
from loopwright_bridge.stream import Stream
from loopwright_bridge.waiting import sleep_until

MAX_SILENT = 3  # time-outs in a row: one or two are a busy device, and reconnecting to it would not help


class Transport(Protocol):
    max_gap: int
    """The most registers, wanted by nobody, that it is quicker to read across than to make another request for."""

    def open(self) -> None:
        """Connect, unless connected already."""

    def close(self) -> None:
        """Disconnect. Never raises."""

    def exchange(self, device: int, request: Request, timeout: float) -> bytes:
        """The PDU that answers `request`, which may be an exception reply; otherwise `LinkError`."""


class Pacing:
    """`pauses` has every device on the line, with the least time that it needs from a reply to the next request."""

    def __init__(self, pauses: Mapping[int, float] | None = None, connect_delay: float = 0.0) -> None:
        self.pauses, self._connect_delay = pauses or {}, connect_delay
        self.heard_at = 0.0
        self._last_pause = 0.0

    def open(self, stream: Stream) -> bool:
        if connected := stream.open():
            self.heard_at = monotonic()  # another program may have had a reply just now
            sleep_until(self.heard_at + self._connect_delay)
        return connected

    def turn_to(self, device: int) -> float:
        """The pause before a request to `device`. One device needs it after it has spoken, another before it hears."""
        before, self._last_pause = self._last_pause, self.pauses.get(device, 0.0)
        return before if before > self._last_pause else self._last_pause


class Silence:
    """Counts time-outs on a TCP connection, which stays open on our side when its peer loses power.

    Behind a gateway, absent devices are no reason to drop those that answer: all of them have to be silent.
    """

    __slots__ = ("_count", "_devices", "_latest", "_silent")

    def __init__(self) -> None:
        self._devices: set[int] = set()
        self._silent: set[int] = set()
        self._count, self._latest = 0, -1

    def broken_by(self, device: int) -> None:
        if self._count or device != self._latest:
            self._devices.add(device)
            self._latest = device
            self.reset()

    def reset(self) -> None:
        self._silent.clear()
        self._count = 0

    def error(self, device: int, message: str) -> LinkError:
        """The error for one more time-out in which not a byte came."""
        self._silent.add(device)
        self._count += 1
        if self._count >= MAX_SILENT and self._silent >= self._devices:
            return LinkDown(f"{message}; the connection has been silent for {self._count} requests")
        return LinkError(message)
