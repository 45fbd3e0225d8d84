"""Byte streams whose every wait ends at a deadline on `time.monotonic`."""

import errno
import os
import select
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Protocol

import serial

from loopwright_bridge.link import LinkDown, LinkError

if sys.platform == "win32":
    _PORT_ERRORS: tuple[type[Exception], ...] = (OSError, ValueError)
else:
    import termios

    _PORT_ERRORS = (OSError, ValueError, OverflowError, termios.error)

CHUNK = 480  # holds any Modbus frame, and still comes from Python's fast allocator for small objects
CONNECT_TIMEOUT = 2.0  # allows for one lost SYN, which is sent again after 1 s
UNACKNOWLEDGED_MS = 5000  # then a connection counts as dead; TCP by itself would back off for a quarter of an hour
MAX_DISCARD_CHUNKS = 128  # a peer that never stops talking must not hold up a scan
BOOT_TIME = 4.0  # the first open of its port resets an Arduino, which is then deaf for up to 2 s; twice that
QUOTED_BYTES = 60  # enough of a stranger's output, in a message, to tell what it is


class PortBusy(LinkError):
    """Another program has the serial port open."""


class Stream(Protocol):
    """Its methods raise `LinkError` or `LinkDown`, and nothing else."""

    def open(self) -> None:
        """Connect, unless connected already."""

    def close(self) -> None:
        """Disconnect, if connected. Never raises."""

    def send(self, data: bytes, deadline: float) -> None:
        """Hand all of `data` to the operating system by the deadline."""

    def receive(self, deadline: float) -> bytes:
        """Some bytes, as soon as there are any; `b""` once the deadline has passed, even if bytes keep coming."""

    def discard(self) -> None:
        """Drop what has arrived and not been received."""


class SerialStream:
    """A serial port with 8 data bits, locked against other programs that ask for the lock."""

    def __init__(self, port: str, baudrate: int, parity: str = "N", stopbits: float = 1) -> None:
        self.port, self.baudrate, self.parity, self.stopbits = port, baudrate, parity, stopbits
        self._serial: serial.Serial | None = None

    def __str__(self) -> str:
        return self.port

    def open(self) -> None:
        if self._serial is not None:
            return
        try:
            self._serial = serial.Serial(
                self.port, self.baudrate, parity=self.parity, stopbits=self.stopbits, timeout=0, exclusive=True
            )
            if sys.platform != "win32":
                self._wait = _input_waiter(self._serial.fileno())
                # With HUPCL a close drops DTR, and the next open raises it, which resets an Arduino. Whoever reopens
                # the port after a crash, to write the safe values, would find the board deaf.
                settings = termios.tcgetattr(self._serial)
                if settings[2] & termios.HUPCL:
                    settings[2] &= ~termios.HUPCL
                    termios.tcsetattr(self._serial, termios.TCSANOW, settings)
        except _PORT_ERRORS as error:
            self.close()
            raise self._explain(error) from error

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port is not None:
            with suppress(*_PORT_ERRORS):
                port.close()

    def send(self, data: bytes, deadline: float) -> None:
        port = self._opened()
        try:
            if sys.platform == "win32":
                port.write_timeout = max(deadline - monotonic(), 0.001)
                port.write(data)
            else:
                fd = port.fileno()
                _send_all(fd, lambda rest: os.write(fd, rest), data, deadline)
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def receive(self, deadline: float) -> bytes:
        port = self._opened()
        try:
            while (left := deadline - monotonic()) > 0:
                if sys.platform == "win32":
                    port.timeout = left
                    return port.read(min(port.in_waiting, CHUNK) or 1)
                if self._wait(left * 1000):
                    with suppress(BlockingIOError):
                        if data := os.read(port.fileno(), CHUNK):
                            return data
                        raise self._lost("it was unplugged, or another program is reading it")
        except _PORT_ERRORS as error:
            raise self._lost(error) from error
        return b""

    def discard(self) -> None:
        try:
            self._opened().reset_input_buffer()
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def _opened(self) -> serial.Serial:
        if self._serial is None:
            raise LinkDown(f"{self} is not open")
        return self._serial

    def _lost(self, cause: object) -> LinkDown:
        return LinkDown(f"lost {self}: {_words(cause)}")

    def _explain(self, error: Exception) -> LinkError:
        code = getattr(error, "errno", None)
        # Windows refuses a busy port as "access denied", and pyserial passes that on as text only.
        if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
            return PortBusy(f"{self} is in use by another program. Stop the other Loopwright or the serial monitor.")
        if code == errno.ENOENT or "FileNotFoundError" in str(error):
            return LinkDown(
                f"{self} does not exist. Plug the device in; `python -m serial.tools.list_ports` lists the ports."
            )
        if code in (errno.EACCES, errno.EPERM):
            return LinkDown(
                f"no permission to open {self}. Join its group (`sudo usermod -aG dialout $USER`) and log in again."
            )
        return LinkDown(
            f"cannot open {self} as a serial port at {self.baudrate} baud, 8{self.parity}{self.stopbits:g}: "
            f"{_words(error)}"
        )


class TcpStream:
    """A TCP connection that sends each request at once."""

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port
        self._socket: socket.socket | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def open(self) -> None:
        if self._socket is not None:
            return
        try:
            self._socket = connection = socket.create_connection((self.host, self.port), CONNECT_TIMEOUT)
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if sys.platform == "linux":
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNACKNOWLEDGED_MS)
                # A close drops what is unsent. Otherwise the kernel goes on retransmitting an old output, which could
                # arrive after the safe value that a new connection has written.
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self._wait = _input_waiter(connection.fileno())
        except (OSError, ValueError, OverflowError) as error:
            self.close()
            raise LinkDown(
                f"cannot connect to {self}: {_words(error)}. Check the host and port, and that the device is on."
            ) from error

    def close(self) -> None:
        connection, self._socket = self._socket, None
        if connection is not None:
            with suppress(OSError):
                connection.close()

    def send(self, data: bytes, deadline: float) -> None:
        connection = self._socket
        if connection is None:
            raise LinkDown(f"{self} is not connected")
        try:
            try:
                sent = connection.send(data)
            except BlockingIOError:
                sent = 0
            if sent != len(data):
                _send_all(connection.fileno(), connection.send, data[sent:], deadline)
        except (OSError, ValueError) as error:
            raise self._lost(error) from error

    def receive(self, deadline: float) -> bytes:
        connection = self._socket
        if connection is None:
            raise LinkDown(f"{self} is not connected")
        while (left := deadline - monotonic()) > 0:
            try:
                if self._wait(left * 1000):
                    if data := connection.recv(CHUNK):
                        return data
                    raise self._lost("the device closed the connection")
            except BlockingIOError:
                continue
            except OSError as error:
                raise self._lost(error) from error
        return b""

    def discard(self) -> None:
        if self._socket is None:
            raise LinkDown(f"{self} is not connected")
        try:
            for _ in range(MAX_DISCARD_CHUNKS):
                if not self._wait(0):
                    return
                if not self._socket.recv(CHUNK):
                    raise self._lost("the device closed the connection")
        except BlockingIOError:
            return
        except OSError as error:
            raise self._lost(error) from error

    def _lost(self, cause: object) -> LinkDown:
        return LinkDown(f"lost {self}: {_words(cause)}")


def silence(stream: Stream, request: str, timeout: float, heard: bytes) -> LinkError:
    """The error for a line of text that got no reply in time."""
    instead = f" (it sent {heard[:QUOTED_BYTES]!r})" if heard else ""
    return LinkError(f'the board on {stream} did not answer "{request}" within {timeout:g} s{instead}')


def _input_waiter(fd: int) -> Callable[[float], object]:
    """A function that waits up to so many milliseconds, and is true once `fd` can be read."""
    if sys.platform == "linux":  # elsewhere poll is missing, or does not work on terminals
        poller = select.poll()
        poller.register(fd, select.POLLIN)
        return poller.poll
    return lambda milliseconds: select.select([fd], [], [], milliseconds / 1000)[0]


def _send_all(fd: int, write: Callable[[bytes], int], data: bytes, deadline: float) -> None:
    """A miss is fatal to the connection: half a request may be out, with stale ones queued ahead of it."""
    while True:
        with suppress(BlockingIOError):
            data = data[write(data) :]
        if not data:
            return
        left = deadline - monotonic()
        if left <= 0 or not select.select([], [fd], [], left)[1]:
            raise TimeoutError("it takes no more data")


def _words(cause: object) -> str:
    """The cause without its error number."""
    arguments = getattr(cause, "args", ())
    return str(arguments[-1] if arguments else cause)
