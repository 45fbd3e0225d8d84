"""What carries requests to devices, and how a connection that has died in silence is noticed."""

from typing import Protocol

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.modbus.request import Request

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


class Silence:
    """Counts time-outs on a TCP connection, which stays open on our side when its peer loses power.

    Behind a gateway, absent devices are no reason to drop those that answer: all of them have to be silent.
    """

    def __init__(self) -> None:
        self._devices: set[int] = set()
        self._silent: set[int] = set()
        self._count = 0

    def broken_by(self, device: int) -> None:
        self._devices.add(device)
        if self._count:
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
