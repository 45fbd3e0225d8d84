"""Modbus RTU and ASCII, on a serial line or through a gateway that passes their frames over TCP."""

from collections import defaultdict
from time import monotonic

from pymodbus.framer import FramerAscii, FramerBase, FramerRTU

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.modbus.backlog import Backlog, fence, interchangeable
from loopwright_bridge.modbus.request import CODER, READS, Request, read_request, show
from loopwright_bridge.modbus.transport import Pacing, Silence
from loopwright_bridge.stream import QUOTED_BYTES, Stream

PATIENCE = 8  # time-outs for which a reply is still expected; a device that ignores the fence is back after as many
_CHARACTER_BITS = 11  # start, eight of data, parity or a second stop, stop
_GAP_CHARACTERS = 3.5  # the silence between frames, by the standard
_MIN_GAP = 0.00175  # which fixes it at this above 19200 baud
_FRAMING = 3  # bytes around a PDU: the device, and the CRC
_KEPT_BYTES = 2048  # an echo, a late reply and the reply, each of the greatest length in ASCII
_BROADCAST = 0
# The high byte of its address stands where a reply has its byte count, and with 3 the frame is sound as either.
_FILLER = read_request(3, 0x0300, 1)
_TURNAROUND = 0.05  # after the filler, so that a gateway sends it by itself even at 2400 baud


class _Echoed(LinkError):
    """The line echoes, and was not said to."""


class RtuTransport:
    """One line, which the links to all of its devices share.

    `baudrate` is None where only a gateway knows it. `local_echo` is for adapters that hear themselves.
    """

    max_gap = 10  # their 20 bytes take as long as another request, its reply's framing and two gaps
    _framer: FramerBase = FramerRTU(CODER)
    _checksum = "CRC"

    def __init__(
        self, stream: Stream, baudrate: int | None = None, local_echo: bool = False, pacing: Pacing | None = None
    ) -> None:
        self._stream, self._local_echo, self._pacing = stream, local_echo, pacing or Pacing()
        self._character = _CHARACTER_BITS / baudrate if baudrate else 0.0
        self._gap = max(_GAP_CHARACTERS * self._character, _MIN_GAP) if self._character else 0.0
        self._silence = Silence() if stream.networked else None
        self._backlogs: defaultdict[int, Backlog] = defaultdict(Backlog)  # reconnecting does not cancel a late reply
        self._busy_until = 0.0
        self._echo_known = local_echo
        self._unanswered = False  # whether the last frame on the line may have been a request

    def __str__(self) -> str:
        return str(self._stream)

    def open(self) -> None:
        self._unanswered |= self._pacing.open(self._stream)

    def close(self) -> None:
        self._stream.close()
        self._echo_known = self._local_echo
        if self._silence:
            self._silence.reset()

    def exchange(self, device: int, request: Request, timeout: float) -> bytes:
        backlog = self._backlogs[device]
        if backlog and (first := backlog.fence_for(request, monotonic())):
            self._catch_up(device, first, request, timeout)
        reply = self._transact(device, request, timeout)
        if not self._echo_known:
            if self._frame(device, request.pdu).startswith(self._frame(device, reply)):
                self._rule_out_echo(device, request, timeout)
            self._echo_known = True
        return reply

    def _catch_up(self, device: int, first: Request, request: Request, timeout: float) -> None:
        """Have the device answer something else first, which proves that the earlier replies are past."""
        try:
            self._transact(device, first, timeout, clearing=request)
        except LinkDown:
            raise
        except LinkError as error:
            # A write goes out regardless: it may be the safe value, for a device that hears but cannot answer.
            if request.function not in READS and not self._backlogs[device].answering:
                self._send(device, request, timeout)
            raise LinkError(f"{error}; that was to get back in step before {request}") from error

    def _rule_out_echo(self, device: int, request: Request, timeout: float) -> None:
        """The reply was a copy of the request. See whether the line also returns one that no device would repeat."""
        try:
            self.exchange(device, fence(request, [request]), timeout)
        except (LinkDown, _Echoed):
            raise
        except LinkError:
            return  # no echo came, whatever else went wrong

    def _send(self, device: int, request: Request, timeout: float) -> tuple[bytes, float]:
        """Send on a quiet line. Returns the frame, and the deadline for its reply."""
        pause = self._pacing.turn_to(device)
        if self._unanswered and len(self._pacing.pauses) > 1:
            self._release_listeners(pause, timeout)
        self._await_quiet(pause, timeout)
        frame = self._frame(device, request.pdu)
        deadline = monotonic() + timeout + (len(frame) + self._length(request.size)) * self._character
        self._backlogs[device].add(request, deadline + (PATIENCE - 1) * timeout)
        self._unanswered = True
        self._put(frame, deadline)
        return frame, deadline

    def _release_listeners(self, pause: float, timeout: float) -> None:
        """Send a frame in the place of a reply that never came.

        A libmodbus device that hears a request for a neighbour takes the next frame for the neighbour's reply, and so
        would swallow our next request. The filler is a read sent to all, which changes nothing and is not answered.
        """
        self._await_quiet(pause, timeout)
        self._put(self._frame(_BROADCAST, _FILLER.pdu), monotonic() + timeout)
        self._busy_until += _TURNAROUND

    def _await_quiet(self, pause: float, timeout: float) -> None:
        quiet = max(self._busy_until + self._gap, self._pacing.heard_at + pause)
        if any(self._backlogs.values()):  # a late reply may be on the wire just now, or have just ended
            quiet = max(quiet, monotonic() + max(self._gap, _MIN_GAP))
        give_up = max(quiet, monotonic()) + pause + timeout
        while noise := self._stream.receive(quiet):
            quiet = max(quiet, monotonic() + max(self._gap, pause))
            if quiet > give_up:
                raise LinkError(f"{self} is never quiet (received {show(noise)}). Is there a second master on it?")
        self._stream.discard()

    def _put(self, frame: bytes, deadline: float) -> None:
        self._busy_until = monotonic() + len(frame) * self._character
        self._stream.send(frame, deadline)

    def _transact(self, device: int, request: Request, timeout: float, clearing: Request | None = None) -> bytes:
        """The reply to `request`; or, for a fence, the first reply after which `clearing` is safe to send."""
        backlog = self._backlogs[device]
        sent, deadline = self._send(device, request, timeout)
        echo_due, buffer, heard = self._local_echo, b"", b""
        while data := self._stream.receive(deadline):
            self._busy_until = self._pacing.heard_at = monotonic()
            buffer, heard = buffer[-_KEPT_BYTES:] + data, heard[-_KEPT_BYTES:] + data
            if self._silence:
                self._silence.broken_by(device)
            if echo_due:
                if sent not in buffer:
                    continue
                echo_due, buffer = False, buffer.partition(sent)[2]
                heard = buffer
            elif not self._echo_known and sent in buffer and request.function not in (5, 6):
                raise _Echoed(f"{self} echoes what is sent on it ({self._show(sent)}). Set local_echo = true.")
            while found := self._find_reply(buffer, device):
                reply, buffer = found
                self._unanswered = False
                credited = backlog.settle(reply)
                if clearing and not backlog.ahead_of(clearing):
                    return reply
                if credited and not clearing and (not backlog or interchangeable(credited, request)):
                    return reply
        raise self._missed(device, request, timeout, sent, heard, echo_due)

    def _missed(
        self, device: int, request: Request, timeout: float, sent: bytes, heard: bytes, echo_due: bool
    ) -> LinkError:
        message = f"device {device} at {self} did not answer {request} within {timeout:g} s (sent {self._show(sent)}"
        if heard:
            expected = f"{self._length(request.size)} bytes that begin {show(bytes((device,)) + request.prefix)}"
            message += f", expected {expected} and end in their {self._checksum}, received {self._show(heard)}"
        message += ")"
        if echo_due:
            message += ". No echo came: if the adapter has none, set local_echo = false"
        return self._silence.error(device, message) if self._silence and not heard else LinkError(message)

    def _frame(self, device: int, pdu: bytes) -> bytes:
        return self._framer.encode(pdu, device, 0)

    def _length(self, size: int) -> int:
        """Of the frame around a PDU."""
        return size + _FRAMING

    def _show(self, data: bytes) -> str:
        return show(data)

    def _find_reply(self, buffer: bytes, device: int) -> tuple[bytes, bytes] | None:
        """The PDU of the first sound frame of a length that the device owes, and the bytes after it.

        Frames are found by content: through a USB adapter or a gateway, the gaps that should delimit them are lost.
        """
        start = -1
        while 0 <= (start := buffer.find(device, start + 1)) < len(buffer) - 1:
            for size in self._backlogs[device].sizes(buffer[start + 1]):
                end = start + self._length(size)
                if end <= len(buffer) and FramerRTU.check_CRC(
                    buffer[start : end - 2], int.from_bytes(buffer[end - 2 : end])
                ):
                    return buffer[start + 1 : end - 2], buffer[end:]
        return None


class AsciiTransport(RtuTransport):
    """The same transactions, with each frame as a line of hexadecimal text."""

    _framer = FramerAscii(CODER)
    _checksum = "LRC"

    def _release_listeners(self, pause: float, timeout: float) -> None:
        """A colon starts a new frame for every listener."""

    def _length(self, size: int) -> int:
        return 2 * size + len(":0100\r\n")

    def _show(self, data: bytes) -> str:
        return repr(data[:QUOTED_BYTES])

    def _find_reply(self, buffer: bytes, device: int) -> tuple[bytes, bytes] | None:
        while True:
            used, sender, _, pdu = self._framer.decode(buffer)
            if not pdu:
                return None
            buffer = buffer[used:]
            if sender == device:
                return pdu, buffer
