"""Modbus TCP: each reply carries the transaction id of its request."""

import struct
from dataclasses import dataclass
from time import monotonic

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.modbus.request import Request, show
from loopwright_bridge.modbus.transport import Pacing, Silence
from loopwright_bridge.tcp_stream import TcpStream
from loopwright_bridge.waiting import sleep_until

_HEADER = 7  # transaction id, protocol id and length, of two bytes each, and the device
_SHORTEST, _LONGEST = 3, 255  # of that length, which counts from the device
_pack_header, _unpack_header = struct.Struct(">HHHB").pack, struct.Struct(">HHH").unpack_from


@dataclass(slots=True)
class Transaction:
    device: int
    request: Request
    number: int
    sent: bytes
    timeout: float
    deadline: float
    frame: bytes = b""  # the one that came with its id
    heard: bytes = b""  # the last bytes that came while it was listened for


class TcpTransport:
    """`exchange` is `send`, `listen` and `conclude`. A `Gateway` uses those three to keep several requests open."""

    __slots__ = (
        "_buffer", "_pacing", "_pauses", "_settled", "_silence", "_stream", "_transaction", "_unfinished", "aside",
    )  # fmt: skip

    max_gap = 125  # a round trip costs more than any number of registers

    def __init__(self, host: str, port: int = 502, pacing: Pacing | None = None) -> None:
        self._stream, self._pacing = TcpStream(host, port), pacing or Pacing()
        self._pauses = any(self._pacing.pauses.values())
        self._silence = Silence()
        self._transaction = 0
        self._settled: int | None = None  # a device that needs no pause, and whose last reply left nothing behind
        self._buffer = b""  # outlives a time-out, so that a reply split across one does not cost the next request
        self._unfinished = b""  # the buffer at the last time-out
        self.aside: dict[int, Transaction] = {}  # by number: those that are open while another is listened for

    def __str__(self) -> str:
        return str(self._stream)

    def open(self) -> None:
        self._pacing.open(self._stream)

    def close(self) -> None:
        self._stream.close()
        self._silence.reset()
        self._settled = None
        self._buffer = self._unfinished = b""
        self.aside.clear()

    def exchange(self, device: int, request: Request, timeout: float) -> bytes:
        """A settled device nearly always gives the expected reply in one piece, and that needs no `Transaction`."""
        if device == self._settled:
            self._transaction = number = self._transaction % 0xFFFF + 1
            sent = _pack_header(number, 0, len(request.pdu) + 1, device) + request.pdu
            heard = self._stream.ask(sent, timeout) or self._stream.await_reply(timeout)
            expected = _pack_header(number, 0, request.size + 1, device) + request.prefix
            if len(heard) == _HEADER + request.size and heard[: len(expected)] == expected:
                return heard[_HEADER:]
            transaction = Transaction(device, request, number, sent, timeout, self._stream.asked_at + timeout)
        else:
            transaction, heard = self.send(device, request, timeout), b""
        self._settled = None
        self._take(heard, transaction)
        self.listen(transaction, transaction.deadline)
        reply = self.conclude(transaction)
        if not (self._buffer or self._pauses):
            self._settled = device
        return reply

    def send(self, device: int, request: Request, timeout: float) -> Transaction:
        if self._pauses and (pause := self._pacing.turn_to(device)):
            sleep_until(self._pacing.heard_at + pause)
        self._transaction = number = self._transaction % 0xFFFF + 1
        sent = _pack_header(number, 0, len(request.pdu) + 1, device) + request.pdu
        transaction = Transaction(device, request, number, sent, timeout, monotonic() + timeout)
        self._stream.send(sent, transaction.deadline)
        return transaction

    def listen(self, transaction: Transaction, until: float) -> None:
        """Give each frame that comes to its transaction, until this one has its own."""
        while not transaction.frame and (data := self._stream.receive(until)):
            if self._pauses:
                self._pacing.heard_at = monotonic()
            self._take(data, transaction)

    def conclude(self, transaction: Transaction) -> bytes:
        """The PDU that answered it; otherwise `LinkError`."""
        device, request, frame = transaction.device, transaction.request, transaction.frame
        if not frame:
            raise self._missed(transaction)
        self._silence.broken_by(device)
        reply = frame[_HEADER:]
        if frame[_HEADER - 1] == device and request.is_answered_by(reply):
            return reply
        raise LinkError(
            f"device {device} at {self} gave a wrong reply to {request}: expected device {device} and "
            f"{request.size} bytes that begin {show(request.prefix)}, got device {frame[_HEADER - 1]} and "
            f"{show(reply)} (sent {show(transaction.sent)}, received {show(frame)})"
        )

    def _take(self, data: bytes, transaction: Transaction) -> None:
        transaction.heard = data
        buffer = self._buffer + data
        while len(buffer) >= _HEADER:
            # pymodbus's own decoder would log here, inside a scan, and would wait for a frame of any length.
            number, protocol, length = _unpack_header(buffer)
            if protocol or not _SHORTEST <= length <= _LONGEST:
                raise LinkDown(
                    f"{self} sent {show(buffer)}, which is not a Modbus TCP frame. "
                    "If it is a gateway that passes serial frames on as they are, use RTU over TCP."
                )
            if len(buffer) < (end := _HEADER - 1 + length):
                break
            owner = transaction if number == transaction.number else self.aside.get(number)
            if owner and not owner.frame:  # otherwise it is late, or a duplicate
                owner.frame = buffer[:end]
            buffer = buffer[end:]
        self._buffer = buffer

    def _missed(self, transaction: Transaction) -> LinkError:
        self._pacing.heard_at = monotonic()  # its reply may be about to come
        message = (
            f"device {transaction.device} at {self} did not answer {transaction.request} within "
            f"{transaction.timeout:g} s (sent {show(transaction.sent)}"
        )
        unfinished, self._unfinished = self._unfinished, self._buffer
        if transaction.heard and unfinished and self._buffer.startswith(unfinished):
            # A damaged length would have up to 255 bytes of later replies taken for the rest of its frame.
            return LinkDown(f"{message}); a frame that began before it has still not ended ({show(self._buffer)})")
        if transaction.heard:
            self._silence.reset()
            return LinkError(f"{message}, received only {show(transaction.heard)})")
        return self._silence.error(transaction.device, f"{message})")
