"""Modbus TCP: each reply carries the transaction id of its request."""

from time import monotonic

from pymodbus.framer import FramerSocket

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.modbus.request import CODER, Request, show
from loopwright_bridge.modbus.transport import Silence
from loopwright_bridge.stream import TcpStream

_HEADER = 7  # transaction id, protocol id and length, of two bytes each, and the device


class TcpTransport:
    max_gap = 125  # a round trip costs more than any number of registers

    def __init__(self, host: str, port: int = 502) -> None:
        self._stream = TcpStream(host, port)
        self._framer = FramerSocket(CODER)
        self._silence = Silence()
        self._transaction = 0
        self._buffer = b""  # outlives a time-out, so that a reply split across one does not cost the next request

    def __str__(self) -> str:
        return str(self._stream)

    def open(self) -> None:
        self._stream.open()

    def close(self) -> None:
        self._stream.close()
        self._silence.reset()
        self._buffer = b""

    def exchange(self, device: int, request: Request, timeout: float) -> bytes:
        deadline = monotonic() + timeout
        self._transaction = self._framer.next_transaction_id(self._transaction)
        sent = self._framer.encode(request.pdu, device, self._transaction)
        self._stream.send(sent, deadline)
        last = b""
        while data := self._stream.receive(deadline):
            self._silence.broken_by(device)
            self._buffer += data
            last = data
            while frame := self._next_frame():
                if frame[:2] != sent[:2]:
                    continue  # late, or a duplicate
                reply = frame[_HEADER:]
                if frame[_HEADER - 1] == device and request.is_answered_by(reply):
                    return reply
                raise LinkError(
                    f"device {device} at {self} gave a wrong reply to {request}: expected device {device} and "
                    f"{request.size} bytes that begin {show(request.prefix)}, got device {frame[_HEADER - 1]} and "
                    f"{show(reply)} (sent {show(sent)}, received {show(frame)})"
                )
        message = f"device {device} at {self} did not answer {request} within {timeout:g} s (sent {show(sent)}"
        if last:
            raise LinkError(f"{message}, received only {show(last)})")
        raise self._silence.error(device, f"{message})")

    def _next_frame(self) -> bytes:
        """The first whole frame in the buffer, taken out of it; or nothing."""
        buffer = self._buffer
        if len(buffer) < _HEADER:
            return b""
        # pymodbus's own decoder would log here, inside a scan, and would wait for a frame of any length.
        if buffer[2:5] != b"\0\0\0" or buffer[5] < 3:
            raise LinkDown(
                f"{self} sent {show(buffer)}, which is not a Modbus TCP frame. "
                "If it is a gateway that passes serial frames on as they are, use RTU over TCP."
            )
        end = _HEADER - 1 + buffer[5]
        if len(buffer) < end:
            return b""
        self._buffer = buffer[end:]
        return buffer[:end]
