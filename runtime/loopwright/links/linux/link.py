"""The link to this computer's own sensors and pins. Each point fails by itself, so the link is never down."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Protocol

from loopwright.engine.usage import Usage
from loopwright.links.linux import pwm
from loopwright.links.linux.points import GpioLine, PwmChannel, Sensor
from loopwright.links.linux.sensors import number, reader, sensors
from loopwright_bridge import LinkError, Point, WriteRefused
from loopwright_bridge.link import NotYet

# A sensor is read twice in the shortest sample time, within these bounds in seconds.
FASTEST, SLOWEST = 0.005, 1.0
RETRY = 0.1  # seconds, at least, before a sensor that has failed is looked for again


class _Pin(Protocol):
    def read(self) -> float: ...

    def write(self, raw: float, /) -> None: ...

    def set_safe(self, safe: float | None) -> None: ...

    def close(self) -> None: ...


class _Sampler:
    """Reads one sensor again and again in a thread of its own, so that a scan never waits for a conversion."""

    def __init__(self, sysfs: Path, sensor: Sensor, interval: float) -> None:
        self._sysfs, self._sensor, self.interval = sysfs, sensor, interval
        self._latest: tuple[float, float | str | None] = monotonic(), None  # a time, and the value or why there is none
        self._closed = threading.Event()
        threading.Thread(target=self._run, name="sensor", daemon=True).start()

    def read(self, max_age: float) -> float:
        at, value = self._latest
        if monotonic() - at > max_age:
            raise LinkError(f"{self._sensor} has not answered within its max_age of {max_age:g} s")
        if not isinstance(value, float):
            raise LinkError(value) if value else NotYet(f"{self._sensor} has yet to answer")
        return value

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        read: Callable[[], float] | None = None
        rest = 0.0
        while not self._closed.wait(rest):
            start = monotonic()
            try:
                read = read or reader(self._sysfs, self._sensor)
                self._latest = start, read()
            except (LinkError, OSError) as error:
                read, self._latest = None, (monotonic(), str(error))
            rest = max(start + max(self.interval, 0 if read else RETRY) - monotonic(), 0)


class LinuxLink:
    def __init__(self, sysfs: Path, chip: Path, usage: Usage) -> None:
        self._sysfs, self._chip, self._usage = sysfs, chip, usage
        self._followed: Usage | None = None
        self._safe: dict[tuple[object, ...], float | None] = {}
        self._samplers: dict[tuple[object, ...], _Sampler] = {}  # points with the same sensor or line share it
        self._pins: dict[tuple[object, ...], _Pin] = {}

    def follow(self, usage: Usage) -> None:
        self._usage = usage

    def open(self) -> None:
        pass

    def read(self, points: Sequence[Point]) -> list[float | LinkError]:
        self._catch_up()
        return [_attempt(partial(self._read, point)) for point in points]

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        self._catch_up()
        causes = {}
        for point, raw in zip(points, values, strict=True):
            try:
                self._pin(point).write(raw)
            except LinkError as error:
                causes[point] = str(error)
        if causes:
            raise WriteRefused(causes)

    def close(self) -> None:
        for held in (self._samplers, self._pins):
            while held:
                held.popitem()[1].close()

    def list_points(self, branch: str | None) -> list[tuple[str, str]]:
        """For `check`: the keys that name each sensor and PWM channel, and what it gives."""
        if branch:
            raise LinkError("a linux link has no branches")
        listed = []
        for bus, name in sensors(self._sysfs):
            value = _attempt(lambda: reader(self._sysfs, Sensor(channel=name, bus=bus))())  # noqa: B023 (called at once)
            listed.append((f'{bus} = "{name}"', f"{value:.7g}" if isinstance(value, float) else str(value)))
        for chip in sorted((self._sysfs / pwm.FOLDER).glob("pwmchip*")):
            listed += [(f'pwm = "{chip.name}/pwm{n}"', "an output") for n in range(int(number(chip / "npwm")))]
        return listed

    def _catch_up(self) -> None:
        """Let go of what is no longer used, or needs other settings. The other pins stay as they are."""
        if (usage := self._usage) is self._followed:
            return
        kept = set(map(_key, usage.points))
        for held in (self._samplers, self._pins):
            for key in held.keys() - kept:
                held.pop(key).close()
        self._followed, self._safe = usage, {_key(point): raw for point, raw in usage.safe.items()}
        for key, pin in self._pins.items():
            pin.set_safe(self._safe.get(key))
        self._interval = min(max(usage.dt / 2, FASTEST), SLOWEST) if usage.dt else SLOWEST
        for sampler in self._samplers.values():
            sampler.interval = self._interval

    def _read(self, point: Point) -> float:
        if not isinstance(point, Sensor):
            return self._pin(point).read()
        if (key := _key(point)) not in self._samplers:
            self._samplers[key] = _Sampler(self._sysfs, point, self._interval)
        return self._samplers[key].read(point.max_age)

    def _pin(self, point: Point) -> _Pin:
        if (key := _key(point)) not in self._pins:
            if isinstance(point, GpioLine):
                from loopwright.links.linux.gpio import Gpio

                self._pins[key] = Gpio(self._chip, point, self._safe.get(key))
            else:
                assert isinstance(point, PwmChannel)
                self._pins[key] = pwm.Pwm(self._sysfs, point)
        return self._pins[key]


def _key(point: Point) -> tuple[object, ...]:
    return (point.bus, point.channel, point.rtd_ratio) if isinstance(point, Sensor) else tuple(vars(point).values())


def _attempt(read: Callable[[], float]) -> float | LinkError:
    try:
        return read()
    except LinkError as error:
        return error.with_traceback(None)
