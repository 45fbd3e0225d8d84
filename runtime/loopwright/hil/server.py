"""A Modbus TCP server whose registers are the points of a link, read and written at the moment of each request."""

import asyncio
import math
import socket
import struct
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from time import monotonic
from typing import Any, Self

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from loopwright.errors import JobError
from loopwright.hil.bench import BenchLink
from loopwright.hil.controller import FROM_CONTROLLER, Terminal
from loopwright_bridge import LinkDown, LinkError, Point, codec

NAN_WORD = 0xFFFF  # a float made of these is NaN in every byte order
_TABLES = {1: "coil", 2: "discrete", 4: "input", 5: "coil", 15: "coil"} | dict.fromkeys((3, 6, 16, 22, 23), "holding")
_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, device
_LONGEST_FRAME = 254


class LinkServer:
    """Serves in a thread for the length of a `with` block, as any device id.

    Other addresses keep what is written to them, so a client may transfer whole blocks. When the link is down the
    connection is dropped, and a request that the link loses gets no reply: pymodbus's own server can do neither.
    """

    def __init__(
        self,
        link: BenchLink,
        terminals: Iterable[Terminal],
        lock: threading.Lock,
        host: str = "127.0.0.1",
        port: int = 0,
    ) -> None:
        self._link, self._lock, self.host, self.port = link, lock, host, port
        self._terminals = list(terminals)
        self._memory: dict[tuple[str, int], int] = {}
        self._framer = FramerSocket(DecodePDU(is_server=True))
        self.called = threading.Event()
        self.called_at = -math.inf
        self.written: set[Point] = set()

    def __enter__(self) -> Self:
        try:
            family, _, _, _, address = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)[0]
            listener = socket.create_server(address, family=family)
        except (OSError, UnicodeError) as error:
            raise JobError(f"cannot listen on {self.host}:{self.port}: {getattr(error, 'strerror', error)}") from None
        self.port = listener.getsockname()[1]
        self._stop: Future[None] = Future()
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(listener),), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set_result(None)
        self._thread.join()

    async def async_getValues(self, _device: int, function: int, address: int, count: int) -> list[int]:
        table = _TABLES[function]
        if function in (1, 2, 3, 4, 22, 23):  # the others only echo what they have just written
            self._refresh([terminal.signal.point for terminal in self._touched(table, address, count)])
        return [self._memory.get((table, at), 0) for at in range(address, address + count)]

    async def async_setValues(self, _device: int, function: int, address: int, values: Sequence[int]) -> None:
        table = _TABLES[function]
        touched = self._touched(table, address, len(values))
        points = [terminal.signal.point for terminal in touched if terminal.role in FROM_CONTROLLER]
        self._memory.update(((table, at), int(value)) for at, value in enumerate(values, address))
        # A client that writes a register at a time has finished a value when it has written the last one.
        points = [point for point in points if _cells(point)[-1] < address + len(values)]
        with self._lock:
            self._link.write(points, [self._held(point) for point in points])
        self.written.update(points)

    async def _serve(self, listener: socket.socket) -> None:
        server = await asyncio.start_server(self._converse, sock=listener)
        await asyncio.wrap_future(self._stop)
        server.close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(EOFError, OSError, LinkDown, JobError, asyncio.CancelledError):
            while True:
                transaction, protocol, length, device = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                if protocol or not 2 <= length <= _LONGEST_FRAME:
                    break
                if reply := await self._answer(await reader.readexactly(length - 1), device):
                    reply.transaction_id, reply.dev_id = transaction, device
                    writer.write(self._framer.buildFrame(reply))
                    await writer.drain()
        writer.close()

    async def _answer(self, request: bytes, device: int) -> ModbusPDU | None:
        self.called_at = monotonic()
        if request[0] not in _TABLES:
            return ExceptionResponse(request[0] & 0x7F, ExcCodes.ILLEGAL_FUNCTION)
        store: Any = self
        try:
            reply = await self._framer.decoder.decode(request).datastore_update(store, device)
        except ModbusException:
            return ExceptionResponse(request[0], ExcCodes.ILLEGAL_VALUE)
        except LinkDown:
            raise
        except LinkError:
            return None
        self.called.set()
        return reply

    def _touched(self, table: str, address: int, count: int) -> list[Terminal]:
        return [
            terminal
            for terminal in self._terminals
            if (point := terminal.signal.point).table == table
            and address - codec.width(point.type) < point.address < address + count
        ]

    def _refresh(self, points: list[Point]) -> None:
        with self._lock:
            values = self._link.read(points)
        for point, raw in zip(points, values, strict=True):
            cells = _cells(point)
            words: Sequence[int] = [NAN_WORD] * len(cells)
            if not math.isnan(raw):
                words = struct.unpack(f">{len(cells)}H", codec.encode(raw, point.type, point.order))
            self._memory.update(((point.table, at), word) for at, word in zip(cells, words, strict=True))

    def _held(self, point: Point) -> float:
        words = [self._memory.get((point.table, at), 0) for at in _cells(point)]
        return codec.decode(struct.pack(f">{len(words)}H", *words), point.type, point.order)


def _cells(point: Point) -> range:
    return range(point.address, point.address + codec.width(point.type))
