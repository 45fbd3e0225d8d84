"""A link to a simulated process, which moves on to the clock's time whenever it is touched."""

import math
import time
from collections.abc import Callable, Sequence

from loopwright_bridge import LinkError, Point
from loopwright_sim.process import Process

_DOWNSTREAM = "downstream."
_READABLE = ("pv", "output", "position", "load", "second_output")
_WRITABLE = ("output", "load", "second_output")


def channel_range(channel: str, writable: bool) -> tuple[float, float]:
    """The raw range of a channel. Each "downstream." before its name leads one plant further along a series."""
    name = channel.rpartition(".")[2]
    if channel != _DOWNSTREAM * channel.count(".") + name or name not in (_WRITABLE if writable else _READABLE):
        names = ", ".join(_WRITABLE if writable else _READABLE)
        raise ValueError(f'a simulated plant has no channel "{channel}" to {"write" if writable else "read"}: {names}')
    if writable and name == "output" and channel != name:
        raise ValueError("a downstream plant has no output of its own: the plant before it drives it")
    return -math.inf, math.inf


class SimLink:
    def __init__(self, process: Process, clock: Callable[[], float] = time.monotonic) -> None:
        self.process = process
        self._clock = clock
        self._time = math.inf  # the plant rests until it is first touched, however slow the start

    def open(self) -> None:
        pass

    def read(self, points: Sequence[Point]) -> list[float]:
        self._catch_up()
        values = []
        for point in points:
            if point.channel == "pv":
                values.append(self.process.read())
            else:
                process, name = self._find(point.channel)
                values.append(process.read() if name == "pv" else getattr(process, name))
        return values

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        self._catch_up()
        place = 0  # cheaper than `enumerate`, for one or two points
        for point in points:
            value, place = values[place], place + 1
            if point.channel == "output":  # a plant downstream has none of its own
                self.process.write(value)
            else:
                setattr(*self._find(point.channel), value)

    def close(self) -> None:
        pass

    def _catch_up(self) -> None:
        now = self._clock()
        if now > self._time:
            self.process.advance(now - self._time)
        self._time = now

    def _find(self, channel: str) -> tuple[Process, str]:
        process, name = self.process, channel
        while process.downstream and name.startswith(_DOWNSTREAM):
            process, name = process.downstream, name.removeprefix(_DOWNSTREAM)
        if name not in _READABLE:
            raise LinkError(f'the simulated plant has no channel "{channel}"')
        return process, name
