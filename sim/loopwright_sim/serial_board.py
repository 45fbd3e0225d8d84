"""An Uno that runs the Loopwright sketch, wired to simulated processes."""

import os
import re
import time
from collections.abc import Callable, Sequence

from loopwright_bridge.lines import MAX_CHANNELS, REPLY, REQUEST, VERSION, LineReader, encode
from loopwright_bridge.serial_link import PWM_CHANNELS, RANGES
from loopwright_sim.board import Board
from loopwright_sim.process import Process

ADC_TOP, PWM_TOP = RANGES["A0"][1], RANGES["D5"][1]
_NAME = " [A-Z][0-9]{1,2}"
_REQUEST = re.compile(
    f"HELLO|START [0-9]{{1,9}}|GET({_NAME}){{1,{MAX_CHANNELS}}}|(SET|SAFE)({_NAME}=-?[0-9]{{1,9}}){{1,{MAX_CHANNELS}}}"
)


class SerialBoard(Board):
    """The first process is read on A0 and driven by D5; then come A1 and D6, A2 and D3, A3 and D9, A4 and D10, A5 and
    D11. Counts 0 to 1023 span `pv_range`, and duties 0 to 255 span `output_range`.

    `inputs` holds the counts of other channels, and `outputs` those that the host has set.
    """

    def __init__(
        self,
        processes: Sequence[Process],
        *,
        pv_range: tuple[float, float] = (0.0, 100.0),
        output_range: tuple[float, float] = (0.0, 100.0),
        path: str | os.PathLike[str] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        if len(processes) > len(PWM_CHANNELS):
            raise ValueError(f"the board has pins for {len(PWM_CHANNELS)} processes, not {len(processes)}")
        if pv_range[0] == pv_range[1] or output_range[0] == output_range[1]:
            raise ValueError("the two ends of pv_range, and of output_range, must differ")
        super().__init__(processes, path, clock)
        self.pv_range, self.output_range = pv_range, output_range
        self._sensors = {f"A{n}": process for n, process in enumerate(processes)}
        self._actuators = dict(zip(PWM_CHANNELS, processes, strict=False))
        self.inputs: dict[str, int] = {}
        self._boot()
        low, high = output_range
        for channel, process in self._actuators.items():  # a running process, for a loop to take over
            self.outputs[channel] = _clip((process.output - low) / (high - low), PWM_TOP)

    def _boot(self) -> None:
        self.outputs: dict[str, int] = {}
        self._reader = LineReader(REQUEST)
        self._safe: dict[str, int] = {}
        self._offered: dict[str, int] | None = None  # the safe values between HELLO and START
        self._stopped: str | None = "RESET"
        self._watchdog = self._fed = 0.0

    def _forget(self) -> None:
        self._boot()
        for process in self.processes:
            process.write(self.output_range[0])

    def _banner(self) -> bytes:
        return f"Loopwright, protocol {VERSION}\r\n".encode()

    def _answer(self, data: bytes) -> bytes:
        if not self._stopped and self._now - self._fed >= self._watchdog:
            self._stopped = "EXPIRED"
            self._make_safe(self._safe)
        return b"".join(encode(REPLY, sequence, self._obey(body)) for sequence, body in self._reader.feed(data))

    def _obey(self, request: str) -> str:
        if not _REQUEST.fullmatch(request):
            return "ERR SYNTAX"
        command, *items = request.split()
        if command == "HELLO":
            self._offered = {}
            return f"OK LOOPWRIGHT {VERSION}"
        if command in ("GET", "SET"):
            if self._stopped:
                return f"ERR {self._stopped}"
            self._fed = self._now
            if command == "GET":
                return "OK" + "".join(_echo(name, self._get(name)) for name in items)
            return _assign(items, self._drive)
        if self._offered is None:
            return "ERR ORDER"
        if command == "SAFE":
            return _assign(items, self._offered.__setitem__)
        self._make_safe({name: count for name, count in self._safe.items() if name not in self._offered})
        self._safe, self._offered, self._stopped = self._offered, None, None
        self._watchdog, self._fed = int(items[0]) / 1000, self._now
        return "OK"

    def _get(self, name: str) -> int | None:
        if name in self._sensors:
            low, high = self.pv_range
            return _clip((self._sensors[name].read() - low) / (high - low), ADC_TOP)
        for counts in (self.outputs, self._safe, self.inputs):
            if name in counts:
                return counts[name]
        return 0 if name in RANGES and not name.startswith("V") else None

    def _drive(self, name: str, count: int) -> None:
        self.outputs[name] = count
        if name in self._actuators:
            low, high = self.output_range
            self._actuators[name].write(low + (high - low) * count / PWM_TOP)

    def _make_safe(self, safe: dict[str, int]) -> None:
        for name, count in safe.items():
            if name in self.outputs:
                self._drive(name, count)


def _assign(items: Sequence[str], store: Callable[[str, int], None]) -> str:
    reply = "OK"
    for item in items:
        name, _, text = item.partition("=")
        count = int(text)
        fits = name in RANGES and not name.startswith("A") and RANGES[name][0] <= count <= RANGES[name][1]
        if fits:
            store(name, count)
        reply += _echo(name, count if fits else None)
    return reply


def _echo(name: str, count: int | None) -> str:
    return f" {name}={'?' if count is None else count}"


def _clip(fraction: float, top: int) -> int:
    """A converter has no NaN: a dead sensor reads 0."""
    return round(min(fraction, 1.0) * top) if fraction > 0 else 0
