"""Simulated plants behind a Modbus server, in real time. docs/simulator.md has the register map."""

import asyncio
import os
import socket
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from time import monotonic
from typing import Any, Self, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimDevice
from pymodbus.simulator.simcore import SimCore

from loopwright_bridge.modbus.request import EXCEPTION
from loopwright_sim.plc_memory import Memory
from loopwright_sim.process import Process
from loopwright_sim.pty import Pty

WATCHDOG = 3.0  # seconds: several beats of a slow loop, and still short for a heater
_TICK, _TICK_PER_PLANT = 0.05, 0.002  # plants that nobody reads are advanced this often: a few per cent of a core
_FUNCTIONS = (1, 2, 3, 4, 5, 6, 15, 16, 22, 23)
_BROADCAST = 0  # on a serial line
_ITSELF = (0, 255)  # on TCP, the ids of a device that is reached directly and not through a gateway


class _Core(SimCore):
    """The device under its own id and under those of `_ITSELF`. pymodbus would take id 0 to stand for every id, and
    would print the frames of each request for an id that it does not have.
    """

    def __init__(self, device: SimDevice) -> None:
        super().__init__(device)
        self._id = device.id

    async def async_getValues(self, device_id: int, *arguments: Any, **named: Any) -> Any:
        if device_id not in (self._id, *_ITSELF):
            return ExcCodes.GATEWAY_NO_RESPONSE
        return await super().async_getValues(self._id, *arguments, **named)

    async def async_setValues(self, device_id: int, *arguments: Any, **named: Any) -> Any:
        if device_id not in (self._id, *_ITSELF):
            return ExcCodes.GATEWAY_NO_RESPONSE
        return await super().async_setValues(self._id, *arguments, **named)


class _PLC:
    def __init__(self, processes: Sequence[Process], device_id: int, watchdog: float, safe: float) -> None:
        self._memory = Memory(processes, monotonic, watchdog, safe)
        self._device = self._memory.device(device_id)
        self._tick = max(_TICK, _TICK_PER_PLANT * len(processes))
        self.processes = processes
        self.interlocks = self._memory.interlocks
        """One for each plant, and True while it may run."""

    @property
    def watchdog_expired(self) -> bool:
        return self._memory.expired


class VirtualPLC(_PLC):
    """Serves Modbus TCP in a thread for the length of a `with` block. With `port=0`, `.port` is the one it found.

    Once the heartbeat register has changed, `watchdog` seconds without another change put every output at `safe`.
    """

    def __init__(
        self,
        processes: Sequence[Process],
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        device_id: int = 1,
        watchdog: float = WATCHDOG,
        safe: float = 0.0,
    ) -> None:
        super().__init__(processes, device_id, watchdog, safe)
        self.host, self.port = host, port

    def __enter__(self) -> Self:
        """Raises `OSError` if it cannot listen."""
        # pymodbus keeps the cause of a failure to itself, so find it out first.
        family, _, _, _, address = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
        self._stop: Future[None] = Future()
        listening: Future[int] = Future()
        self._memory.start()
        serve = self._serve(str(address[0]), listening)
        self._thread = threading.Thread(target=asyncio.run, args=(serve,), name="virtual PLC", daemon=True)
        self._thread.start()
        self.port = listening.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set_result(None)
        self._thread.join()

    async def _serve(self, host: str, listening: Future[int]) -> None:
        try:
            server = ModbusTcpServer(self._device, address=(host, self.port))
            server.context = _Core(self._device)
            await server.serve_forever(background=True)
        except Exception as error:
            listening.set_exception(OSError(str(error)))
            return
        listening.set_result(cast(asyncio.Server, server.transport).sockets[0].getsockname()[1])
        stop = asyncio.wrap_future(self._stop)
        try:
            while not (await asyncio.wait([stop], timeout=self._tick))[0]:
                self._memory.tick()
        finally:
            await server.shutdown()  # type: ignore[no-untyped-call]


class VirtualRtuPLC(_PLC):
    """The same PLC as a Modbus RTU device on a pseudo-terminal, whose name is `.path`."""

    def __init__(
        self,
        processes: Sequence[Process],
        path: str | os.PathLike[str] | None = None,
        *,
        device_id: int = 1,
        watchdog: float = WATCHDOG,
        safe: float = 0.0,
    ) -> None:
        super().__init__(processes, device_id, watchdog, safe)
        self._pty = Pty(self._respond, path)
        self._core: Any = SimCore(self._device)
        self._framer = FramerRTU(DecodePDU(is_server=True))
        self._buffer, self._next_tick = b"", 0.0

    @property
    def path(self) -> str:
        return self._pty.path

    def __enter__(self) -> Self:
        self._memory.start()
        self._pty.__enter__()
        self._loop = asyncio.new_event_loop()
        return self

    def __exit__(self, *_: object) -> None:
        self._pty.__exit__()
        self._loop.close()

    def _respond(self, data: bytes) -> bytes:
        if (now := monotonic()) >= self._next_tick:
            self._next_tick = now + self._tick
            self._memory.tick()
        self._buffer = self._buffer[-FramerRTU.MAX_SIZE :] + data if data else b""  # silence ends a frame
        replies = b""
        while frame := self._next_frame():
            device_id, pdu = frame
            if device_id == self._device.id:
                replies += self._answer(pdu)
            elif device_id == _BROADCAST:
                self._answer(pdu)
        return replies

    def _next_frame(self) -> tuple[int, bytes] | None:
        """The device id and the PDU."""
        buffer = self._buffer
        # The length of a request is known only for a known function. Any other ends where its CRC is right.
        unknown = len(buffer) >= FramerRTU.MIN_SIZE and buffer[1] not in _FUNCTIONS
        if unknown and FramerRTU.check_CRC(buffer[:-2], int.from_bytes(buffer[-2:])):
            self._buffer = b""
            return buffer[0], buffer[1:-2]
        used, device_id, _, pdu = self._framer.decode(buffer)
        if pdu or not unknown:
            self._buffer = buffer[used:]
        return (device_id, pdu) if pdu else None

    def _answer(self, pdu: bytes) -> bytes:
        if pdu[0] & EXCEPTION:  # a reply, not a request
            return b""
        reply: ModbusPDU = ExceptionResponse(pdu[0], ExcCodes.ILLEGAL_FUNCTION)
        if pdu[0] in _FUNCTIONS:
            with suppress(ModbusException):
                request = self._framer.decoder.decode(pdu)
                reply = self._loop.run_until_complete(request.datastore_update(self._core, self._device.id))
        reply.dev_id = self._device.id
        return self._framer.buildFrame(reply)
