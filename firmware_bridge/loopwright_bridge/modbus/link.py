"""The link to one Modbus device."""

from collections.abc import Sequence

from loopwright_bridge.modbus.reader import Reader
from loopwright_bridge.modbus.transport import Transport
from loopwright_bridge.modbus.writer import Writer
from loopwright_bridge.point import Point


class ModbusLink:
    """`write_function` is 6, 16 or 23 for registers; with None, whichever of 6 and 16 the device takes.

    `max_gap` is the most unused registers in a row that a read may span; with None, what suits the transport.
    """

    __slots__ = ("_reader", "_transport", "_writer", "notices", "read", "write")

    def __init__(
        self,
        transport: Transport,
        device_id: int = 1,
        timeout: float = 0.25,
        write_function: int | None = None,
        max_gap: int | None = None,
    ) -> None:
        if not 0 <= device_id <= 255:
            raise ValueError(f"device_id must be from 0 to 255, not {device_id}")
        self._transport = transport
        self._reader = Reader(transport, device_id, timeout, transport.max_gap if max_gap is None else max_gap)
        self._writer = Writer(transport, device_id, timeout, write_function)
        self.read, self.write, self.notices = self._reader.read, self._writer.write, self._reader.notices

    def is_settled(self, points: Sequence[Point]) -> bool:
        """False while another read of these points would try a request that has not been made yet."""
        return self._reader.is_settled(points)

    def open(self) -> None:
        self._transport.open()

    def close(self) -> None:
        self._transport.close()
        self._reader.forget()  # the device may come back with another program
        self._writer.forget()
