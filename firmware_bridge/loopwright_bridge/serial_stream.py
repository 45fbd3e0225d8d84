"""Serial ports as streams: a port of this computer, or one on a server that pyserial's URLs name."""

import errno
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Literal
from urllib.parse import urlsplit

import serial
from serial.rs485 import RS485Settings

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.stream import CHUNK, MAX_DISCARD_CHUNKS, PortBusy, Stream, lost, send_all, words
from loopwright_bridge.tcp_stream import TcpStream
from loopwright_bridge.waiting import Watch

if sys.platform == "win32":
    _PORT_ERRORS: tuple[type[Exception], ...] = (OSError, ValueError)
else:
    import termios

    _PORT_ERRORS = (OSError, ValueError, OverflowError, termios.error)

_RFC2217_POLL = 0.002  # the one time-out of such a port: pyserial negotiates every setting again when it changes


@dataclass(frozen=True)
class PortSettings:
    """`rts` says when RTS is asserted, for an RS-485 driver that takes its direction from that line."""

    baudrate: int
    bytesize: int = 8
    parity: str = "N"
    stopbits: float = 1
    rts: Literal["send", "receive"] | None = None

    def __str__(self) -> str:
        return f"{self.baudrate} baud, {self.bytesize}{self.parity}{self.stopbits:g}"


def serial_stream(port: str, settings: PortSettings) -> Stream:
    """pyserial's own `socket://` port cannot keep a deadline, so that is a plain TCP connection here."""
    if address := server_address(port, "socket"):
        return TcpStream(*address)
    return Rfc2217Stream(port, settings) if server_address(port, "rfc2217") else SerialStream(port, settings)


def server_address(port: str, scheme: str) -> tuple[str, int] | None:
    """The host and the TCP port, if `port` is a sound URL of that scheme."""
    with suppress(ValueError):
        url = urlsplit(port)
        if url.scheme == scheme and url.hostname and url.port:
            return url.hostname, url.port
    return None


class _Port:
    def __init__(self, port: str, settings: PortSettings) -> None:
        self.port, self.settings = port, settings
        self._serial: serial.Serial | None = None

    def __str__(self) -> str:
        return self.port

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port is not None:
            with suppress(*_PORT_ERRORS):
                port.close()

    def _configure(self, port: serial.Serial) -> serial.Serial:
        settings = self.settings
        port.baudrate, port.bytesize = settings.baudrate, settings.bytesize
        port.parity, port.stopbits = settings.parity, settings.stopbits
        return port

    def _opened(self) -> serial.Serial:
        if self._serial is None:
            raise LinkDown(f"{self} is not open")
        return self._serial


class SerialStream(_Port):
    """A port of this computer, locked against other programs that ask for the lock."""

    networked = False

    def open(self) -> bool:
        if self._serial is not None:
            return False
        try:
            self._serial = port = self._configure(serial.Serial(timeout=0, exclusive=True))
            port.port = self.port
            port.rts = self.settings.rts != "send"  # or the driver would hold the bus from the moment of opening
            port.open()
            if sys.platform != "win32":
                self._watch = Watch(port.fileno())
                # With HUPCL a close drops DTR, and the next open raises it, which resets an Arduino. Whoever reopens
                # the port after a crash, to write the safe values, would find the board deaf.
                settings = termios.tcgetattr(port)
                if settings[2] & termios.HUPCL:
                    settings[2] &= ~termios.HUPCL
                    termios.tcsetattr(port, termios.TCSANOW, settings)
        except _PORT_ERRORS as error:
            self.close()
            raise self._explain(error) from error
        self._switches_rts = self.settings.rts is not None and not self._leave_rts_to_the_system(port)
        return True

    def send(self, data: bytes, deadline: float) -> None:
        port = self._opened()
        try:
            if not self._switches_rts:
                return self._write(port, data, deadline)
            port.rts = self.settings.rts == "send"
            try:
                self._write(port, data, deadline)
                port.flush()  # which returns when the last bit has left
            finally:
                port.rts = self.settings.rts != "send"
        except _PORT_ERRORS as error:
            raise lost(self, error) from error

    def receive(self, deadline: float) -> bytes:
        port = self._opened()
        try:
            while (left := deadline - monotonic()) > 0:
                if sys.platform == "win32":
                    port.timeout = left
                    return port.read(min(port.in_waiting, CHUNK) or 1)
                if self._watch.readable(deadline):
                    with suppress(BlockingIOError):
                        if data := os.read(port.fileno(), CHUNK):
                            return data
                        raise lost(self, "it was unplugged, or another program is reading it")
        except _PORT_ERRORS as error:
            raise lost(self, error) from error
        return b""

    def discard(self) -> None:
        try:
            self._opened().reset_input_buffer()
        except _PORT_ERRORS as error:
            raise lost(self, error) from error

    def _write(self, port: serial.Serial, data: bytes, deadline: float) -> None:
        if sys.platform == "win32":
            port.write_timeout = max(deadline - monotonic(), 0.001)
            port.write(data)
        else:
            send_all(self._watch, lambda rest: os.write(port.fileno(), rest), data, deadline)

    def _leave_rts_to_the_system(self, port: serial.Serial) -> bool:
        """Whether the port's driver switches RTS, which it does more promptly than we can."""
        sending = self.settings.rts == "send"
        try:
            port.rs485_mode = RS485Settings(rts_level_for_tx=sending, rts_level_for_rx=not sending)
            return True
        except (*_PORT_ERRORS, NotImplementedError):
            try:
                port.rs485_mode = None
                port.rts = not sending
                return False
            except _PORT_ERRORS as error:
                self.close()
                raise LinkDown(f"{self} has no RTS line to switch ({words(error)}). Leave rts out.") from error

    def _explain(self, error: Exception) -> LinkError:
        code = getattr(error, "errno", None)
        # Windows refuses a busy port as "access denied", and pyserial passes that on as text only.
        if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
            return PortBusy(f"{self} is in use by another program. Stop the other Loopwright or the serial monitor.")
        if "://" in self.port:
            return LinkDown(f"cannot open {self}: a port on a server is socket://HOST:PORT or rfc2217://HOST:PORT")
        if code == errno.ENOENT or "FileNotFoundError" in str(error):
            return LinkDown(
                f"{self} does not exist. Plug the device in; `python -m serial.tools.list_ports` lists the ports."
            )
        if code in (errno.EACCES, errno.EPERM):
            return LinkDown(
                f"no permission to open {self}. Join its group (`sudo usermod -aG dialout $USER`) and log in again."
            )
        return LinkDown(f"cannot open {self} as a serial port at {self.settings}: {words(error)}")


class Rfc2217Stream(_Port):
    """A port on a server that takes its settings from us. pyserial reads it in a thread of its own."""

    networked = True

    def open(self) -> bool:
        if self._serial is not None:
            return False
        try:
            port = self._configure(serial.serial_for_url(self.port, timeout=_RFC2217_POLL, do_not_open=True))
            port.open()
        except _PORT_ERRORS as error:
            raise LinkDown(f"cannot open {self} at {self.settings}: {words(error)}") from error
        self._serial = port
        return True

    def send(self, data: bytes, deadline: float) -> None:
        try:
            self._opened().write(data)  # it would wait only behind thousands of unanswered requests
        except _PORT_ERRORS as error:
            raise lost(self, error) from error

    def receive(self, deadline: float) -> bytes:
        self._opened()
        while monotonic() < deadline:
            if data := self._read():
                return data
        return b""

    def discard(self) -> None:
        """pyserial's `reset_input_buffer` would ask the server, and wait 50 ms or more for its answer."""
        for _ in range(MAX_DISCARD_CHUNKS):
            if not self._opened().in_waiting:
                return
            self._read()

    def _read(self) -> bytes:
        port = self._opened()
        try:
            return port.read(min(port.in_waiting, CHUNK) or 1)
        except _PORT_ERRORS as error:
            raise lost(self, "the server closed the connection") from error
