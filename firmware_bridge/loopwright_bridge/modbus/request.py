"""Requests, each with the shape of the reply that belongs to it, and what a device means by an exception reply."""

from dataclasses import dataclass
from functools import lru_cache

from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers

from loopwright_bridge.link import LinkError

EXCEPTION = 0x80  # set in the function code of a reply that refuses
READS = (1, 2, 3, 4)
ILLEGAL_FUNCTION = 1
REQUEST_AT_FAULT = (1, 2, 3, 4)  # exception codes; the others say that the device cannot be reached just now
_SHOWN_BYTES = 24  # enough for a header and the start of the data, and still one line
_MEANINGS = {
    1: "it does not support this function",
    2: "it has no such address",
    3: "it does not accept this value or count",
    4: "it failed to carry out the request",
    5: "it needs more time",
    6: "it is busy",
    7: "it cannot do this in its present state",
    8: "its memory failed a parity check",
    10: "the gateway has no path to it",
    11: "it does not answer the gateway",
}
_READ_REQUESTS: dict[int, type[ModbusPDU]] = {
    1: bits.ReadCoilsRequest,
    2: bits.ReadDiscreteInputsRequest,
    3: registers.ReadHoldingRegistersRequest,
    4: registers.ReadInputRegistersRequest,
}
CODER = DecodePDU(is_server=False)


@dataclass(slots=True)
class Request:
    """`pdu` is sent. The reply that belongs to it is `size` bytes long and begins with `prefix`."""

    pdu: bytes
    prefix: bytes
    size: int

    @property
    def function(self) -> int:
        return self.pdu[0]

    @property
    def address(self) -> int:
        return int.from_bytes(self.pdu[1:3])

    @property
    def count(self) -> int:
        return 1 if self.function in (5, 6) else int.from_bytes(self.pdu[3:5])

    def __str__(self) -> str:
        verb = "read" if self.function in READS else "write"
        noun = {1: "coil", 2: "discrete input", 4: "input register", 5: "coil", 15: "coil"}.get(
            self.function, "holding register"
        )
        where = f" {self.address}" if self.count == 1 else f"s {self.address}-{self.address + self.count - 1}"
        return f"the {verb} of {noun}{where} (function {self.function})"

    def is_answered_by(self, reply: bytes) -> bool:
        if len(reply) == self.size and reply.startswith(self.prefix):
            return True
        return len(reply) == 2 and reply[0] == self.function | EXCEPTION


class Refusal(LinkError):
    """The device answered with an exception code."""

    def __init__(self, device: str, request: Request, reply: bytes) -> None:
        self.code = reply[1]
        meaning = _MEANINGS.get(self.code, "its manual should explain the code")
        super().__init__(f"{device} refused {request}: {meaning} (exception {self.code}, reply {show(reply)})")


@lru_cache(maxsize=4096)  # devices of one kind then share theirs
def read_request(function: int, address: int, count: int) -> Request:
    size = (count + 7) // 8 if function in (1, 2) else 2 * count
    return Request(_pdu(_READ_REQUESTS[function](address=address, count=count)), bytes((function, size)), 2 + size)


def write_request(function: int, address: int, count: int, data: bytes) -> Request:
    """`data` is the registers as on the wire, or the coils packed eight to a byte."""
    if function == 5:
        data = b"\xff\x00" if data[0] else b"\x00\x00"
    pdu = _write_head(function, address, count, len(data)) + data
    if function == 23:
        return Request(pdu, bytes((23, len(data))), 2 + len(data))
    return Request(pdu, pdu[:5], 5)  # the reply repeats the address, and the value or the count


@lru_cache(maxsize=4096)  # a request for each of more outputs than one process can scan
def _write_head(function: int, address: int, count: int, size: int) -> bytes:
    """All of a write but its data, which is the only part that changes from scan to scan."""
    message: ModbusPDU
    if function == 5:
        message = bits.WriteSingleCoilRequest(address=address, bits=[False])
    elif function == 15:
        message = bits.WriteMultipleCoilsRequest(address=address, bits=[False] * count)
    elif function == 6:
        message = registers.WriteSingleRegisterRequest(address=address, registers=[0])
    elif function == 16:
        message = registers.WriteMultipleRegistersRequest(address=address, registers=[0] * count)
    else:
        message = registers.ReadWriteMultipleRegistersRequest(address, count, address, [0] * count)
    return _pdu(message)[:-size]


def _pdu(message: ModbusPDU) -> bytes:
    return bytes((message.function_code,)) + CODER.encode(message)


def show(data: bytes) -> str:
    """Bytes for a message."""
    shown = data[:_SHOWN_BYTES].hex(" ").upper()
    return shown if len(data) <= _SHOWN_BYTES else f"{shown} ... ({len(data)} bytes)"
