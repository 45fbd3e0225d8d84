"""A TCP connection as a stream."""

import errno
import os
import socket
import struct
import sys
from contextlib import suppress
from time import monotonic
from typing import Any, NoReturn

from loopwright_bridge.link import LinkDown
from loopwright_bridge.stream import CHUNK, MAX_DISCARD_CHUNKS, lost, send_all, words
from loopwright_bridge.waiting import SocketWatch, aside

if sys.platform == "linux":
    from fcntl import ioctl
    from termios import TIOCOUTQ

CONNECT_TIMEOUT = 2.0  # allows for one lost SYN, which is sent again after 1 s
UNACKNOWLEDGED_MS = 5000  # then a connection counts as dead; TCP by itself would back off for a quarter of an hour
_CLOSED = "the device closed the connection"


class TcpStream:
    """It sends each request at once. While it is open, `ask` is a cheaper way to exchange: see `SocketWatch`."""

    __slots__ = ("_socket", "_watch", "ask", "host", "port")

    networked = True

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port
        self._socket: socket.socket | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def open(self) -> bool:
        if self._socket is not None:
            return False
        try:
            *others, last = self._addresses()
            for family, *_, address in others:
                with suppress(OSError):
                    self._connect(family, address)
                    return True
            self._connect(last[0], last[-1])
        except (OSError, ValueError, OverflowError) as error:
            raise LinkDown(
                f"cannot connect to {self}: {words(error)}. Check the host and port, and that the device is on."
            ) from error
        return True

    def close(self) -> None:
        if (connection := self._socket) is None:
            return
        with suppress(LinkDown):
            self.discard()  # with bytes unread, a close is a reset, which some servers do not survive
        self._socket = None
        self._watch.forget()
        with suppress(OSError), connection:
            _choose_ending(connection)

    def send(self, data: bytes, deadline: float) -> None:
        connection = self._socket or self._refuse()
        try:
            try:
                sent = connection.send(data)
            except BlockingIOError:
                sent = 0
            if sent != len(data):
                send_all(self._watch, connection.send, data[sent:], deadline)
        except (OSError, ValueError) as error:
            raise lost(self, error) from error

    def receive(self, deadline: float) -> bytes:
        connection = self._socket or self._refuse()
        try:
            while monotonic() < deadline:
                if self._watch.readable(deadline):
                    try:
                        data = connection.recv(CHUNK)
                    except BlockingIOError:
                        continue
                    if not data:
                        raise lost(self, _CLOSED)
                    return data
                _choose_ending(connection)  # now, in case this process is killed during the outage
        except OSError as error:
            raise lost(self, error) from error
        return b""

    def await_reply(self, timeout: float) -> bytes:
        """After an `ask` that gave nothing: whatever is left to do of `send` and `receive`."""
        connection, watch = self._socket or self._refuse(), self._watch
        unsent, failure, watch.unsent, watch.error = watch.unsent, watch.error, b"", None
        if failure and not isinstance(failure, BlockingIOError):
            raise lost(self, failure) from failure
        if unsent:
            watch.asked_at = monotonic()
            self.send(unsent, watch.asked_at + timeout)
        else:
            with suppress(OSError):
                _choose_ending(connection)
        return self.receive(watch.asked_at + timeout)

    @property
    def asked_at(self) -> float:
        return self._watch.asked_at

    def discard(self) -> None:
        connection = self._socket or self._refuse()
        try:
            for _ in range(MAX_DISCARD_CHUNKS):
                if not connection.recv(CHUNK):
                    raise lost(self, _CLOSED)
        except BlockingIOError:
            return
        except OSError as error:
            raise lost(self, error) from error

    def _refuse(self) -> NoReturn:
        raise LinkDown(f"{self} is not connected")

    def _addresses(self) -> list[Any]:
        try:
            return socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
        except socket.gaierror:  # it is a name, and a name server may be slow
            return aside(lambda: socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM))

    def _connect(self, family: int, address: Any) -> None:
        connection = socket.socket(family)
        try:
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if sys.platform == "linux":
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNACKNOWLEDGED_MS)
            with suppress(BlockingIOError):
                connection.connect(address)
            watch = SocketWatch(connection, CHUNK)
            in_time = watch.writable(monotonic() + CONNECT_TIMEOUT)
            if code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) if in_time else errno.ETIMEDOUT:
                raise OSError(code, os.strerror(code))
        except BaseException:
            connection.close()
            raise
        self._watch, self._socket, self.ask = watch, connection, watch.ask


def _choose_ending(connection: socket.socket) -> None:
    """Have a close be a reset only if the peer has not acknowledged all that was sent.

    After an ordinary close the kernel goes on retransmitting, and an old output could arrive after the safe value that
    a new connection has written.
    """
    if sys.platform == "linux":
        undelivered = any(ioctl(connection, TIOCOUTQ, bytes(4)))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", undelivered, 0))
