"""A pseudo-terminal that stands in for the serial port of a simulated device."""

import os
import select
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

TICK = 0.01  # how often a device gets to act on a silent line: fine enough for watchdogs and late replies


class Pty:
    """Serves `respond` on a pseudo-terminal, in a thread, for the length of a `with` block.

    `respond` takes the bytes that came, or `b""` every `TICK` on a silent line, and returns the bytes to send. `path`
    is a symbolic link that keeps its name when the port is replugged, as those in /dev/serial/by-id do.
    """

    def __init__(self, respond: Callable[[bytes], bytes], path: str | os.PathLike[str] | None = None) -> None:
        self.respond = respond
        self.path = "" if path is None else os.fspath(path)
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        if not self.path:
            self._folder = tempfile.TemporaryDirectory(prefix="loopwright-")
            self.path = str(Path(self._folder.name, "tty"))
        self.plug()
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()
        if self._folder is not None:
            self._folder.cleanup()
            self._folder, self.path = None, ""

    def plug(self) -> None:
        """Make the port appear. Raises `OSError` if something other than a dangling link has its name."""
        if self._thread is not None:
            return
        if not hasattr(os, "openpty"):
            raise OSError("simulated serial devices need pseudo-terminals, which this system lacks")
        import tty

        link = Path(self.path)
        if link.is_symlink() and not link.exists():
            link.unlink()
        # The host's end stays open here too: with nobody on it, reading the device's end would fail.
        device, host = os.openpty()
        self._device, self._fds = device, [device, host]
        try:
            tty.setraw(host)
            os.set_blocking(device, False)
            self._fds += os.pipe()
            link.symlink_to(os.ttyname(host))
        except OSError:
            self._release()
            raise
        self._thread = threading.Thread(target=self._serve, args=(self._fds[2],), name=self.path, daemon=True)
        self._thread.start()

    def unplug(self) -> None:
        """Make the port vanish: whoever has it open gets errors, as from an unplugged USB adapter."""
        if self._thread is None:
            return
        Path(self.path).unlink(missing_ok=True)
        os.write(self._fds[3], b"stop")
        self._thread.join()
        self._thread = None
        self._release()

    def send(self, data: bytes) -> None:
        """Send bytes unasked. As on a wire, what the host has no room for is lost."""
        if self._thread is not None:
            with suppress(BlockingIOError):
                os.write(self._device, data)

    def _serve(self, stop: int) -> None:
        while stop not in (ready := select.select([self._device, stop], [], [], TICK)[0]):
            data = b""
            if ready:
                with suppress(BlockingIOError):
                    data = os.read(self._device, 4096)
            if reply := self.respond(data):
                self.send(reply)

    def _release(self) -> None:
        while self._fds:
            os.close(self._fds.pop())
