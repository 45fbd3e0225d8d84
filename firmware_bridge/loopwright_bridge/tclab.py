"""A link to the Temperature Control Lab, an Arduino shield with two heaters and two sensors, on its own firmware."""

import re
from collections.abc import Sequence
from time import monotonic

from loopwright_bridge.link import LinkDown, LinkError, WriteRefused
from loopwright_bridge.point import Point
from loopwright_bridge.serial_stream import PortSettings, serial_stream
from loopwright_bridge.stream import BOOT_TIME, silence

SENSOR_RANGE = (-50.0, 280.0)  # °C at the two ends of the board's converter
HEATER_RANGE = (0.0, 100.0)
ECHO_TOLERANCE = 0.006  # heater values go out with two decimals, and come back through a 32-bit float
MAX_LINE = 100  # far longer than any reply
BOARD_QUEUE = 16  # more VER commands than fit the board's 64-byte buffer, the only one that outlasts a close
MAX_OWED = 64  # catching up takes a round trip for each, so past this many it is quicker to reopen the port

# Nothing else is ever sent: a command that the board does not know turns both heaters off.
_QUERIES = {"T1": "T1", "T2": "T2", "Q1": "R1", "Q2": "R2"}
_NUMBER = re.compile(rb"-?[0-9]{1,3}\.[0-9]{2,3}\r")
_VERSION = b"TCLab Firmware"
_RELEASE = re.compile(rb"([0-9]+)\.([0-9]+)[.0-9]*")
_OLDEST = (1, 4)  # before it, a heater takes and reports whole numbers only
_UPGRADE = "Upgrade it to 1.4 or later, from https://github.com/jckantor/TCLab-sketch"


def channel_range(channel: str, writable: bool) -> tuple[float, float]:
    """The lowest and highest raw value of a channel. Raises `ValueError` if there is none that can be used so."""
    if channel in ("Q1", "Q2"):
        return HEATER_RANGE
    if writable:
        raise ValueError(f'"{channel}" is not an output of the TCLab: use Q1 or Q2 (heaters, %)')
    if channel in ("T1", "T2"):
        return SENSOR_RANGE
    raise ValueError(f'"{channel}" is not a channel of the TCLab: use T1, T2 (°C), Q1 or Q2 (heaters, %)')


class TCLabLink:
    """The board has no watchdog: a heater stays on when the host dies. `timeout` is for one point.

    Replies are bare numbers, and only their order ties them to requests. So once one has gone missing, none is believed
    until the board has answered a `VER` that was sent after it.
    """

    def __init__(self, port: str, baudrate: int = 115200, timeout: float = 0.5) -> None:
        self._stream = serial_stream(port, PortSettings(baudrate))
        self._timeout = timeout
        self._input = b""
        self._owed = 0  # answers to VER that may yet come
        self._needed = 0  # answers to VER that have to come before no old number can follow
        self._outdated = ""  # what to tell the owner of an old firmware
        self.notices: list[str] = []

    def open(self) -> None:
        self._stream.open()
        give_up = monotonic() + BOOT_TIME
        self._needed = self._owed + 1
        while self._needed:
            try:
                self._catch_up(monotonic() + self._timeout)
            except LinkDown:
                self.close()
                raise
            except LinkError as error:
                if monotonic() >= give_up:
                    self.close()
                    raise LinkDown(
                        f"{error}. Check the baudrate, and that the board runs the TCLab firmware. "
                        f"An old one may not know this command, or run at 9600 baud. {_UPGRADE}"
                    ) from error

    def read(self, points: Sequence[Point]) -> Sequence[float | LinkError]:
        return [self._read(point.channel) for point in points]

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        commands, causes = [], {}
        for point, value in zip(points, values, strict=True):
            try:
                commands.append((_heater_command(point.channel, value), value))
            except ValueError as error:
                causes[point] = str(error)
        try:
            for command, value in commands:
                if abs((echo := self._ask(command)) - value) > ECHO_TOLERANCE:
                    raise self._garbled(command, echo)
        except LinkError:
            # These may be the safe values, and a board whose replies are lost may still obey.
            for command, _ in commands:
                self._send(command, monotonic() + self._timeout)
            raise
        if causes:
            raise WriteRefused(causes)

    def close(self) -> None:
        """The heaters stay as they are: the board's stop command would undo a safe value other than 0."""
        self._stream.close()
        self._owed, self._input = min(self._owed, BOARD_QUEUE), b""

    def _read(self, channel: str) -> float | LinkError:
        try:
            low, high = channel_range(channel, writable=False)
        except ValueError as error:
            return LinkError(str(error))
        value = self._ask(_QUERIES[channel])
        if not low <= value <= high:
            raise self._garbled(_QUERIES[channel], value)
        return value

    def _ask(self, command: str) -> float:
        deadline = monotonic() + self._timeout
        try:
            self._catch_up(deadline)
        except LinkError as error:
            if self._owed > MAX_OWED:
                raise LinkDown(str(error)) from error
            raise
        if not self._owed:  # otherwise this could cut an answer to VER in two
            self._stream.discard()
            self._input = b""
        self._send(command, deadline)
        while _VERSION in (line := self._line(command, deadline)):
            pass
        if not _NUMBER.fullmatch(line):
            raise self._garbled(command, line)
        self._owed = self._needed = 0
        return float(line)

    def _send(self, command: str, deadline: float) -> None:
        self._needed = self._owed + 1  # those owed now come ahead of this command's reply, and so prove nothing
        self._stream.send(command.encode() + b"\r\n", deadline)

    def _catch_up(self, deadline: float) -> None:
        while self._needed:
            self._owed += 1
            self._stream.send(b"VER\r\n", deadline)
            other = b""
            while _VERSION not in (line := self._line("VER", deadline, other)):
                other = line

    def _line(self, command: str, deadline: float, heard: bytes = b"") -> bytes:
        while b"\n" not in self._input:
            data = self._stream.receive(deadline)
            if not data:
                raise silence(self._stream, command, self._timeout, heard or self._input)
            self._input = self._input[:MAX_LINE] + data  # the start is kept: the end of a long line may look valid
        line, _, self._input = self._input.partition(b"\n")
        if _VERSION in line:
            self._owed, self._needed = max(self._owed - 1, 0), max(self._needed - 1, 0)
            self._check_release(line)
        return line

    def _check_release(self, line: bytes) -> None:
        if not self._outdated and (found := _RELEASE.search(line)) and (int(found[1]), int(found[2])) < _OLDEST:
            self._outdated = f"firmware {found[0].decode()} is too old to drive the heaters. {_UPGRADE}"
            self.notices.append(f"the TCLab's {self._outdated}")

    def _garbled(self, command: str, reply: bytes | float) -> LinkError:
        self._needed = self._owed + 1
        advice = self._outdated and f". Its {self._outdated}"
        return LinkError(f'the TCLab on {self._stream} answered "{command}" with {reply!r:.{MAX_LINE}}{advice}')


def _heater_command(channel: str, value: float) -> str:
    low, high = channel_range(channel, writable=True)
    if not low <= round(value, 2) <= high:
        raise ValueError(f"{channel} takes {low:g} to {high:g} %, not {value:g}")
    return f"{channel} {abs(value):.2f}"
