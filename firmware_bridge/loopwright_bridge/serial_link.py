"""A link to a microcontroller that speaks the protocol of docs/serial-protocol.md."""

import re
from collections.abc import Iterable, Mapping, Sequence
from math import ceil, isfinite
from random import SystemRandom
from time import monotonic

from loopwright_bridge.lines import MAX_CHANNELS, REPLY, REQUEST, VERSION, LineReader, encode
from loopwright_bridge.link import LinkDown, LinkError, WriteRefused
from loopwright_bridge.point import Point
from loopwright_bridge.serial_stream import PortSettings, serial_stream
from loopwright_bridge.stream import BOOT_TIME, silence

MAX_WATCHDOG = 86_400.0  # a day: longer than any sample time, and its milliseconds fit the protocol's nine digits
SEQUENCES = 100_000  # five digits

PWM_CHANNELS = ("D5", "D6", "D3", "D9", "D10", "D11")
RANGES = {
    **{f"A{n}": (0, 1023) for n in range(6)},
    **{f"D{n}": (0, 255 if f"D{n}" in PWM_CHANNELS else 1) for n in range(2, 14)},
    **{f"V{n}": (-999_999_999, 999_999_999) for n in range(8)},
}
_STOPPED = {
    "ERR RESET": "has reset, which let go of its outputs. Check its power supply.",
    "ERR EXPIRED": "heard nothing for its watchdog time and put its outputs to their safe values",
}
_VALUE = r"=(-?[0-9]{1,9}|\?)"


def channel_range(channel: str, writable: bool) -> tuple[float, float]:
    """The lowest and highest raw value of a channel. Raises `ValueError` if there is none that can be used so."""
    if channel in PWM_CHANNELS and not writable:  # an interlock there would never change
        raise ValueError(
            f'"{channel}" is a PWM output, whose level the board does not read: use D2, D4, D7, D8, D12 or D13'
        )
    if channel in RANGES and not (writable and channel.startswith("A")):
        return RANGES[channel]
    outputs = "D3, D5, D6, D9, D10, D11 (PWM), D2, D4, D7, D8, D12, D13 (digital) or V0 to V7 (variables)"
    if writable:
        raise ValueError(f'"{channel}" is not an output of the board: use {outputs}')
    raise ValueError(f'"{channel}" is not a channel of the board: use A0 to A5 (analogue), {outputs}')


class SerialLink:
    """When it has not heard from this link for `watchdog` seconds, the board sets the outputs in `safe` to their raw
    values there. Other outputs hold their last value. `timeout` is for one request, of up to six points.
    """

    def __init__(
        self,
        port: str,
        baudrate: int = 115200,
        timeout: float = 0.25,
        watchdog: float = 2.0,
        safe: Mapping[Point, float] | None = None,
    ) -> None:
        self._set_watchdog(watchdog, safe or {})
        self._armed = self._wanted  # as the board has it, once the link is open
        self._stream = serial_stream(port, PortSettings(baudrate))
        self._timeout = timeout
        self._reader = LineReader(REPLY)
        # A random start keeps a reply that was meant for an earlier process from passing as one of ours.
        self._sequence = SystemRandom().randrange(SEQUENCES)
        self._answered = 0.0

    def open(self) -> None:
        self._stream.open()
        give_up = monotonic() + BOOT_TIME
        try:
            while True:
                try:
                    return self._start()
                except LinkDown:
                    raise
                except LinkError as error:
                    if monotonic() >= give_up:
                        raise LinkDown(
                            f"{error}. Check the baudrate, and that the board runs the Loopwright sketch."
                        ) from error
        except LinkError:
            self.close()
            raise

    def read(self, points: Sequence[Point]) -> Sequence[float | LinkError]:
        known = list(dict.fromkeys(point.channel for point in points if point.channel in RANGES))
        counts = dict(zip(known, self._scan("GET", [(channel, None) for channel in known]), strict=True))
        return [self._reading(point.channel, counts.get(point.channel)) for point in points]

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        counts, causes = {}, {}
        for point, value in zip(points, values, strict=True):
            try:
                counts[point] = _count(point.channel, value)
            except ValueError as error:
                causes[point] = str(error)
        taken = self._scan("SET", [(point.channel, count) for point, count in counts.items()])
        for (point, count), echo in zip(counts.items(), taken, strict=True):
            if echo != count:
                causes[point] = f"the board on {self._stream} refused {point.channel}={count}"
        if causes:
            raise WriteRefused(causes)

    def close(self) -> None:
        """The board is told nothing: its outputs stay as they are, and its watchdog runs on."""
        self._stream.close()

    def _set_watchdog(self, seconds: float, safe: Mapping[Point, float], held: Iterable[Point] = ()) -> None:
        """The board is told before the next request. `held` are the outputs in use that have no safe value."""
        if not 0 < seconds <= MAX_WATCHDOG:
            raise ValueError(f"watchdog must be above 0 and at most {MAX_WATCHDOG:g} s, not {seconds}")
        self._wanted = seconds, [(point.channel, _count(point.channel, value)) for point, value in safe.items()]
        self._held = {point.channel for point in held}

    def _start(self) -> None:
        watchdog, safe = self._wanted
        greeting = self._ask("HELLO")
        if greeting != f"OK LOOPWRIGHT {VERSION}":
            raise LinkDown(
                f'the board on {self._stream} answered "{greeting}", not "OK LOOPWRIGHT {VERSION}". '
                "Upload the sketch that came with this version of Loopwright."
            )
        for (channel, count), echo in zip(safe, self._exchange("SAFE", safe), strict=True):
            if echo != count:
                raise LinkDown(f"the board on {self._stream} refused the safe value {channel}={count}")
        request = f"START {ceil(watchdog * 1000)}"
        if (reply := self._ask(request)) != "OK":
            raise self._unexpected(request, reply)
        self._armed = watchdog, safe

    def _start_again(self) -> None:
        """START puts an output that loses its safe value to that value, so one that is now held is set back."""
        self._exchange("GET", [("A0", None)])  # or the handshake would hide that the board has stopped
        losing = {channel: count for channel, count in self._armed[1] if channel in self._held}
        levels = zip(losing, self._exchange("GET", [(channel, None) for channel in losing]), strict=True)
        self._start()
        self._exchange("SET", [(channel, level) for channel, level in levels if level not in (None, losing[channel])])

    def _scan(self, command: str, items: Sequence[tuple[str, int | None]]) -> list[int | None]:
        try:
            if self._armed != self._wanted:
                self._start_again()
            return self._exchange(command, items)
        except LinkError as error:
            # The board may still hear us. Asking on would feed its watchdog for ever, with nobody in control.
            if not isinstance(error, LinkDown) and monotonic() - self._answered > self._armed[0]:
                raise LinkDown(f"{error}; it has been silent for longer than the watchdog time") from error
            raise

    def _exchange(self, command: str, items: Sequence[tuple[str, int | None]]) -> list[int | None]:
        """What the board says each channel now holds; None where it refused that channel."""
        counts: list[int | None] = []
        for first in range(0, len(items), MAX_CHANNELS):
            batch = items[first : first + MAX_CHANNELS]
            request = command + "".join(f" {name}" if count is None else f" {name}={count}" for name, count in batch)
            reply = self._ask(request)
            match = re.fullmatch("OK" + "".join(f" {name}{_VALUE}" for name, _ in batch), reply)
            if match is None:
                raise self._unexpected(request, reply)
            counts += [None if text == "?" else int(text) for text in match.groups()]
        return counts

    def _ask(self, request: str) -> str:
        self._sequence = (self._sequence + 1) % SEQUENCES
        sequence, heard = str(self._sequence), b""
        deadline = monotonic() + self._timeout
        self._stream.send(encode(REQUEST, sequence, request), deadline)
        while data := self._stream.receive(deadline):
            heard = heard or data
            for number, reply in self._reader.feed(data):
                if number == sequence:
                    self._answered = monotonic()
                    return reply
        raise silence(self._stream, request, self._timeout, heard)

    def _unexpected(self, request: str, reply: str) -> LinkError:
        if reply in _STOPPED:
            return LinkDown(f"the board on {self._stream} {_STOPPED[reply]}")
        return LinkError(f'the board on {self._stream} answered "{request}" with "{reply}"')

    def _reading(self, channel: str, count: int | None) -> float | LinkError:
        if count is None:
            return LinkError(f'the board on {self._stream} has no value for "{channel}"')
        low, high = RANGES[channel]
        if not low <= count <= high:
            return LinkError(f"the board on {self._stream} gave {channel}={count}, outside {low} to {high}")
        return float(count)


def _count(channel: str, value: float) -> int:
    low, high = channel_range(channel, writable=True)
    if not (isfinite(value) and low <= round(value) <= high):
        raise ValueError(f"{channel} takes {low} to {high}, not {value:g}")
    return round(value)
