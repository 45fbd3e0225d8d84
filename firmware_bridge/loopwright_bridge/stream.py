"""Byte streams whose every wait ends at a deadline on `time.monotonic`."""

from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Protocol

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.waiting import Watch

CHUNK = 480  # holds any Modbus RTU or TCP frame, and still comes from Python's fast allocator for small objects
MAX_DISCARD_CHUNKS = 128  # a peer that never stops talking must not hold up a scan
BOOT_TIME = 4.0  # the first open of its port resets an Arduino, which is then deaf for up to 2 s; twice that
QUOTED_BYTES = 60  # enough of a stranger's output, in a message, to tell what it is


class PortBusy(LinkError):
    """Another program has the serial port open."""


class Stream(Protocol):
    """Its methods raise `LinkError` or `LinkDown`, and nothing else."""

    networked: bool
    """Whether it is a TCP connection, which stays open on our side when its peer loses power."""

    def open(self) -> bool:
        """Connect. False if it was connected already."""

    def close(self) -> None:
        """Disconnect, if connected. Never raises."""

    def send(self, data: bytes, deadline: float) -> None:
        """Hand all of `data` to the operating system by the deadline."""

    def receive(self, deadline: float) -> bytes:
        """Some bytes, as soon as there are any; `b""` once the deadline has passed, even if bytes keep coming."""

    def discard(self) -> None:
        """Drop what has arrived and not been received."""


def silence(stream: Stream, request: str, timeout: float, heard: bytes) -> LinkError:
    """The error for a line of text that got no reply in time."""
    instead = f" (it sent {heard[:QUOTED_BYTES]!r})" if heard else ""
    return LinkError(f'the board on {stream} did not answer "{request}" within {timeout:g} s{instead}')


def lost(stream: Stream, cause: object) -> LinkDown:
    return LinkDown(f"lost {stream}: {words(cause)}")


def send_all(watch: Watch, write: Callable[[bytes], int], data: bytes, deadline: float) -> None:
    """A miss is fatal to the connection: half a request may be out, with stale ones queued ahead of it."""
    while True:
        with suppress(BlockingIOError):
            data = data[write(data) :]
        if not data:
            return
        if monotonic() >= deadline or not watch.writable(deadline):
            raise TimeoutError("it takes no more data")


def words(cause: object) -> str:
    """The cause without its error number."""
    arguments = getattr(cause, "args", ())
    return str(arguments[-1] if arguments else cause)
