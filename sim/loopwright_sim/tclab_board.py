"""A Temperature Control Lab on its own firmware, wired to simulated processes."""

import os
import re
import time
from collections.abc import Callable, Sequence

from loopwright_bridge.tclab import HEATER_RANGE, SENSOR_RANGE
from loopwright_sim.board import Board
from loopwright_sim.process import Process

VERSION = "TCLab Firmware 2.0.1 Arduino Uno"
ROOM = 21.0  # °C at a sensor that has no process
MAX_COMMAND = 64  # the firmware's buffer
_LIMITS = {"Q1": HEATER_RANGE[1], "Q2": HEATER_RANGE[1], "P1": 255.0, "P2": 255.0, "LED": 100.0}


class TCLabBoard(Board):
    """The first process is heated by Q1, in %, and read on T1, in °C; a second one is on Q2 and T2.

    Like the real board it has no watchdog. The power limits P1 and P2, and LED, are answered but change nothing.
    """

    def __init__(
        self,
        processes: Sequence[Process],
        *,
        path: str | os.PathLike[str] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        if len(processes) > 2:
            raise ValueError(f"the TCLab has heaters for 2 processes, not {len(processes)}")
        super().__init__(processes, path, clock)
        self._wired = dict(zip("12", processes, strict=False))
        self._heaters = {n: _clip(self._wired[n].output, *HEATER_RANGE) if n in self._wired else 0.0 for n in "12"}
        self._partial = b""

    def _forget(self) -> None:
        self._partial = b""
        self._heaters_off()

    def _banner(self) -> bytes:
        return f"{VERSION}\r\n".encode()

    def _answer(self, data: bytes) -> bytes:
        *lines, partial = re.split(rb"[\r\n]", self._partial + data)
        self._partial = partial[:MAX_COMMAND]
        commands = (line[:MAX_COMMAND].decode("ascii", "ignore").strip().upper() for line in lines)
        return "".join(f"{self._obey(command)}\r\n" for command in commands if command).encode()

    def _obey(self, command: str) -> str:
        name, _, argument = command.partition(" ")
        if name in ("T1", "T2"):
            return f"{_clip(self._wired[name[1]].read(), *SENSOR_RANGE) if name[1] in self._wired else ROOM:.3f}"
        if name in ("R1", "R2"):
            return f"{self._heaters[name[1]]:.3f}"
        if name == "SCAN":
            return "\r\n".join(self._obey(query) for query in ("T1", "T2", "R1", "R2"))
        if name in _LIMITS:
            number = re.match(r" *-?[0-9]*\.?[0-9]+", argument)
            value = _clip(float(number[0]) if number else 0.0, 0.0, _LIMITS[name])
            if name in ("Q1", "Q2"):
                self._heat(name[1], value)
            return f"{value:.3f}"
        if name == "VER":
            return VERSION
        self._heaters_off()
        return {"A": "Start", "X": "Stop"}.get(name, name)

    def _heat(self, heater: str, value: float) -> None:
        self._heaters[heater] = value
        if heater in self._wired:
            self._wired[heater].write(value)

    def _heaters_off(self) -> None:
        for heater in "12":
            self._heat(heater, 0.0)


def _clip(value: float, low: float, high: float) -> float:
    """A converter has no NaN: a dead sensor reads its lowest value."""
    return min(value, high) if value > low else low
