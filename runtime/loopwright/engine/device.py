"""Moving values between the loops and their links: scaling, faults, back-off and reconnection."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from loopwright.engine.messages import Event, LinkStatus
from loopwright.engine.spec import Signal
from loopwright_bridge import Link, LinkDown, LinkError, Point, WriteRefused

# A silent device is left alone for this share of the time that it has been silent. A short dropout is then noticed to
# be over almost at once, and a dead device takes little of a line that it shares.
BACKOFF_SHARE = 0.25
MAX_BACKOFF = 2.0  # which is also the longest that a safe value waits once its link is back
MIN_RECONNECT = 0.05  # keeps a fast loop from hammering a port that refuses at once
READ_BACK_TRIES = 3  # a device may be busy once; after that, its output cannot be read

Emit = Callable[[Event], None]


class Input:
    """One point that a loop reads. The scan puts a value in, and the loop takes it out again."""

    __slots__ = ("fault", "last", "name", "new", "offset", "point", "scale", "unreachable", "value")

    def __init__(self, name: str, signal: Signal) -> None:
        self.name, self.point, self.scale, self.offset = name, signal.point, signal.scale, signal.offset
        self.new = math.nan  # read and not yet taken
        self.value = math.nan  # for this scan; NaN when there is no good one
        self.last = math.nan  # the latest good value
        self.fault = "nothing has been read"
        self.unreachable = True  # the fault is the link's, not the value's


class Output:
    """One point that a loop writes."""

    __slots__ = ("_high", "_low", "device", "fault", "found", "point", "raw", "signal")

    def __init__(self, device: "Device", signal: Signal, limits: tuple[float, float]) -> None:
        self.device, self.signal, self.point = device, signal, signal.point
        self._low, self._high = signal.raw_limits(limits)
        self.raw = math.nan  # NaN writes nothing
        self.found: float | None = None  # read back from the device; NaN where it cannot be
        self.fault = ""  # of the latest write

    def set(self, value: float) -> None:
        raw = (value - self.signal.offset) / self.signal.scale
        self.raw = self._low if raw < self._low else self._high if raw > self._high else raw

    def release(self) -> None:
        self.raw, self.fault = math.nan, ""
        self.device.owed.pop(self, None)

    def read_back(self) -> None:
        self.found = None
        self.device.asked[self] = READ_BACK_TRIES

    def insist(self, value: float) -> None:
        """Have `value` written as soon as the device can be reached, before anything else."""
        self.set(value)
        self.device.owed[self] = None
        self.device.retry_at = -math.inf


@dataclass(frozen=True)
class Batch:
    """What one device reads and writes in one scan."""

    device: "Device"
    inputs: tuple[Input, ...]
    input_points: tuple[Point, ...]
    outputs: tuple[Output, ...]
    output_points: tuple[Point, ...]


class Device:
    """A link and its health."""

    def __init__(self, name: str, link: Link, line: "Line", emit: Emit) -> None:
        self.name, self.link, self.line, self._emit = name, link, line, emit
        self.owed: dict[Output, None] = {}
        self.asked: dict[Output, int] = {}
        self.retry_at = -math.inf
        self.fault = "not connected yet"
        self.errors = 0
        self._failing_since: float | None = None
        self._announced = False
        line.devices.append(self)

    @property
    def status(self) -> LinkStatus:
        return LinkStatus(not self.fault, self.fault, self.errors)

    def read(self, now: float, points: tuple[Point, ...], inputs: tuple[Input, ...]) -> None:
        values = self._read(now, points)
        if values is None:
            for source in inputs:
                source.fault, source.unreachable = f"link {self.name}: {self.fault}", True
            return
        for source, raw in zip(inputs, values, strict=False):
            if isinstance(raw, LinkError):
                source.fault, source.unreachable = f"link {self.name}: {raw}", False
                self.errors += 1
            elif math.isfinite(value := raw * source.scale + source.offset):
                source.new = value
            else:
                source.fault, source.unreachable = f"the device gives {raw}", False

    def read_back(self, now: float) -> None:
        outputs = list(self.asked)
        for output, raw in zip(outputs, self._read(now, tuple(o.point for o in outputs)) or (), strict=False):
            self.asked[output] -= 1
            if not isinstance(raw, LinkError):
                output.found = raw * output.signal.scale + output.signal.offset
            elif self.asked[output]:
                continue
            else:
                output.found = math.nan
            del self.asked[output]

    def write(self, now: float, points: tuple[Point, ...], outputs: Sequence[Output]) -> None:
        values = [output.raw for output in outputs]
        if math.isnan(sum(values)):
            outputs = [output for output in outputs if not math.isnan(output.raw)]
            points, values = tuple(output.point for output in outputs), [output.raw for output in outputs]
        if not outputs:
            return
        refused = self._write(now, points, values) if self.line.up and now > self.retry_at else None
        for output in outputs:
            if refused is None:
                output.fault = f"link {self.name}: {self.fault}"
                continue
            output.fault = f"link {self.name}: {refused[output.point]}" if refused and output.point in refused else ""
            if self.owed and not output.fault:
                self.owed.pop(output, None)

    def write_owed(self, now: float) -> None:
        outputs = list(self.owed)
        self.write(now, tuple(output.point for output in outputs), outputs)

    def fail(self, now: float, error: Exception) -> None:
        """Anything but a plain LinkError, a fault in a user's link included, has the line reopened."""
        self.errors += 1
        self.fault = str(error) if isinstance(error, LinkError) else f"{type(error).__name__}: {error}"
        lost = isinstance(error, LinkDown) or not isinstance(error, LinkError)
        if not self._announced and (lost or self._failing_since is not None):  # one lost reply is only counted
            self._announced = True
            self._emit(Event(now, self.name, "link", f"link down: {self.fault}"))
        if self._failing_since is None:
            self._failing_since = now
        wait = min(BACKOFF_SHARE * (now - self._failing_since), MAX_BACKOFF)
        if lost:
            self.line.drop(now + max(wait, MIN_RECONNECT), self.fault)
        else:
            self.retry_at = now + wait

    def _read(self, now: float, points: tuple[Point, ...]) -> Sequence[float | LinkError] | None:
        if not self.line.up or now <= self.retry_at:
            return None
        try:
            values = self.link.read(points)
            if len(values) != len(points):
                raise LinkError(f"read returned {len(values)} values for {len(points)} points")
        except Exception as error:
            self.fail(now, error)
            return None
        if self.fault:
            self._recover(now)
        return values

    def _write(self, now: float, points: tuple[Point, ...], values: list[float]) -> dict[Point, str] | None:
        """The points that the device refused, or None when it did not answer."""
        refused: dict[Point, str] = {}
        try:
            self.link.write(points, values)
        except WriteRefused as error:
            refused.update(error.causes)
            self.errors += 1
        except Exception as error:
            self.fail(now, error)
            return None
        if self.fault:
            self._recover(now)
        return refused

    def _recover(self, now: float) -> None:
        if self._announced and self._failing_since is not None:
            self._emit(Event(now, self.name, "link", f"link up after {now - self._failing_since:.1f} s"))
        self.fault, self._failing_since, self._announced = "", None, False


class Line:
    """The devices on one wire. They are closed and opened together, by a job that runs outside the scan."""

    def __init__(self, name: str, start_job: Callable[[Callable[[], None]], None]) -> None:
        self.name, self._start_job = name, start_job
        self.devices: list[Device] = []
        self.up = False
        self.opening = False
        self.error: Exception | None = None  # why the latest attempt to open failed
        self._failure: Exception | None = None  # the same, until the scan's own thread has dealt with it
        self._retry_at = -math.inf

    def drop(self, retry_at: float, fault: str) -> None:
        self.up, self._retry_at = False, retry_at
        for device in self.devices:
            device.fault = fault

    def reconnect(self, now: float) -> None:
        if self.opening or self.up:
            return
        if self._failure:
            failure, self._failure = self._failure, None
            for device in self.devices:
                device.fail(now, LinkDown(str(failure)) if isinstance(failure, LinkError) else failure)
        if now >= self._retry_at:
            self.opening = True
            self._start_job(self._open)

    def close(self) -> None:
        self.up = False
        for device in self.devices:
            device.link.close()

    def _open(self) -> None:
        try:
            self.close()
            for device in self.devices:
                device.link.open()
            self.error, self.up = None, True
        except Exception as error:
            self.error = self._failure = error
        finally:
            self.opening = False
