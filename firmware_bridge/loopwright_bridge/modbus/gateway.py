"""One Modbus TCP connection for several links, each of which is scanned by itself.

Many gateways take one request at a time, so the links take turns. But a request whose reply is overdue gives up its
turn and waits aside, so that a dead device holds the others up for little longer than a live one does. If a request
that was sent past another fails, and the device answers the next, the gateway cannot cope with that: from then on, a
turn lasts until the reply or the time-out.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from time import monotonic

from loopwright_bridge.link import LinkDown
from loopwright_bridge.modbus.request import EXCEPTION, REQUEST_AT_FAULT, Request
from loopwright_bridge.modbus.tcp import TcpTransport
from loopwright_bridge.waiting import Turns, sleep_until

_JITTER = 0.01  # a reply is overdue after this long, plus twice the time that the slowest device takes
_LOOK_EVERY = 0.01  # for an overdue reply
_GLANCE = 0.001  # long enough to take what has come already
_DEAD_AFTER = 3  # failures in a row: a lost reply and a lost connection together do not make a device dead


class Gateway:
    """What the links share."""

    def __init__(self, connection: TcpTransport) -> None:
        self.connection = connection
        self.users: set[GatewayTransport] = set()  # the links that have opened the present connection
        self.guard = threading.Lock()  # for `users` and closing: a link closes without a turn, and in its own thread
        self.lost = f"{connection} is not connected"
        self.turns = Turns()
        self.retries = Turns()  # the devices that failed last time are asked one by one
        self.dead_retries = Turns()  # only one dead device joins that queue, so that the others never wait for them all
        self.reply_times: dict[int, float] = {}  # the latest of each device
        self.overtaking = True


class GatewayTransport:
    """One link's use of the connection. When that is lost, each of the links is down until it has opened it again."""

    max_gap = TcpTransport.max_gap

    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._connection = gateway, gateway.connection
        self._failures = 0  # in a row
        self._overtook = False  # its latest request was sent past another

    def __str__(self) -> str:
        return str(self._connection)

    def open(self) -> None:
        with self._gateway.turns, self._sharing_a_loss():
            with self._gateway.guard:
                self._gateway.users.add(self)
            self._connection.open()

    def close(self) -> None:
        with self._gateway.guard:
            self._gateway.users.discard(self)
            if not self._gateway.users:
                self._connection.close()

    def exchange(self, device: int, request: Request, timeout: float) -> bytes:
        gateway, crowded_out = self._gateway, self._failures and self._overtook
        with self._retry() if self._failures else nullcontext():
            self._failures, self._overtook = self._failures + 1, False
            reply, took = self._transact(device, request, timeout)
        if not reply[0] & EXCEPTION or reply[1] in REQUEST_AT_FAULT:  # otherwise it is the gateway that has answered
            self._failures, gateway.reply_times[device] = 0, took
            if crowded_out:
                gateway.overtaking = False
        return reply

    def _transact(self, device: int, request: Request, timeout: float) -> tuple[bytes, float]:
        """The reply, and the time that it took."""
        gateway, connection = self._gateway, self._connection
        with self._turn():
            self._overtook = any(not other.frame for other in connection.aside.values())
            transaction = connection.send(device, request, timeout)
            sent, deadline = monotonic(), transaction.deadline
            overdue = sent + _JITTER + 2 * max(gateway.reply_times.values(), default=timeout)
            connection.listen(transaction, min(overdue, deadline) if gateway.overtaking else deadline)
            if transaction.frame or monotonic() >= deadline:
                return connection.conclude(transaction), monotonic() - sent
            connection.aside[transaction.number] = transaction
        while True:
            sleep_until(min(monotonic() + _LOOK_EVERY, deadline))
            with self._turn():
                connection.listen(transaction, monotonic() + _GLANCE)
                if transaction.frame or monotonic() >= deadline:
                    del connection.aside[transaction.number]
                    return connection.conclude(transaction), min(monotonic() - sent, timeout)

    @contextmanager
    def _retry(self) -> Iterator[None]:
        with self._gateway.dead_retries if self._failures >= _DEAD_AFTER else nullcontext(), self._gateway.retries:
            yield

    @contextmanager
    def _turn(self) -> Iterator[None]:
        self._require_connection()  # or it would queue behind a link that is connecting
        with self._gateway.turns:
            self._require_connection()
            with self._sharing_a_loss():
                yield

    def _require_connection(self) -> None:
        if self not in self._gateway.users:
            raise LinkDown(self._gateway.lost)

    @contextmanager
    def _sharing_a_loss(self) -> Iterator[None]:
        try:
            yield
        except LinkDown as error:
            with self._gateway.guard:
                self._gateway.lost = str(error)
                self._gateway.users.clear()
                self._connection.close()
            raise
