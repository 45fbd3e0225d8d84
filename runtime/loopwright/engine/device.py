"""Moving values between the points and their links: faults, back-off and reconnection."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Number
from typing import Any

from loopwright.engine.messages import Emit, Event, LinkStatus
from loopwright.engine.points import Backlog, Input, Output
from loopwright_bridge import Link, LinkDown, LinkError, Point, WriteRefused

# A silent device is left alone for this share of the time that it has been silent. A short dropout is then noticed to
# be over almost at once, and a dead device takes little of a line that it shares.
BACKOFF_SHARE = 0.25
MAX_BACKOFF = 2.0  # which is also the longest that a safe value waits once its link is back
MIN_RECONNECT = 0.05  # keeps a fast loop from hammering a port that refuses at once
READ_BACK_TRIES = 3  # a device may be busy once; after that, its output cannot be read
LINK_FAILURES = (Exception, SystemExit)  # a library under a user's link may try to end the program
MAX_FAULT = 500  # characters


@dataclass(frozen=True)
class Batch:
    """What one device reads and writes in one scan."""

    device: "Device"
    inputs: tuple[Input, ...]
    input_points: tuple[Point, ...]
    outputs: tuple[Output, ...]
    output_points: tuple[Point, ...]


class Device:
    """A link and its health. Whatever the link returns or raises ends here, as a fault of this device or of a point."""

    def __init__(self, name: str, link: Link, line: "Line", emit: Emit) -> None:
        self.name, self.link, self.line, self._emit = name, link, line, emit
        self.backlog = Backlog()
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
        values = None
        if self.line.up and now > self.retry_at:
            try:
                values = self._read(now, points)
            except LINK_FAILURES as error:
                self.fail(now, error)
        if values is None:
            for source in inputs:
                source.fault, source.unreachable = f"link {self.name}: {self.fault}", True
            return
        for source, given in zip(inputs, values, strict=False):
            raw = given if type(given) is float else _number(given)
            if isinstance(raw, str):
                source.fault, source.unreachable = f"link {self.name}: {raw}", False
                self.errors += 1
            elif math.isfinite(value := raw * source.scale + source.offset):
                source.new = value
            else:
                source.fault, source.unreachable = f"the device gives {raw}", False

    def read_back(self, now: float) -> None:
        """Call it after `read`, which shows whether the device answers at all.

        The outputs are asked for together, and after a failure one by one, since a single one may be the cause.
        """
        unread = list(self.backlog.unread)
        groups = [[output] for output in unread] if any(output.tries for output in unread) else [unread]
        for group in groups:
            if not (self.line.up and now > self.retry_at and self._read_back(now, group)):
                break

    def write(self, now: float, points: tuple[Point, ...], outputs: Sequence[Output]) -> None:
        values = [output.raw for output in outputs]
        if math.isnan(sum(values)):
            outputs = [output for output in outputs if not math.isnan(output.raw)]
            points, values = tuple(output.point for output in outputs), [output.raw for output in outputs]
        if not outputs:
            return
        refused = self._write(now, points, values) if self.line.up and now > self.retry_at else None
        backlog = self.backlog
        for output in outputs:
            if refused is None or (refused and output.point in refused):
                output.fault = f"link {self.name}: {refused[output.point] if refused else self.fault}"
                output.confirmed, output.refused = False, bool(refused)
                continue
            output.applied = output.value
            if not output.confirmed:
                output.confirmed, output.refused, output.fault = True, False, ""
                backlog.forced.pop(output, None)
                backlog.undriven.discard(output)

    def write_forced(self, now: float) -> None:
        """A value that has only just been forced is tried whatever the back-off."""
        if self.backlog.urgent:
            self.backlog.urgent, self.retry_at = False, -math.inf
        outputs = list(self.backlog.forced)
        self.write(now, tuple(output.point for output in outputs), outputs)

    def fail(self, now: float, error: BaseException) -> None:
        """Anything but a plain LinkError, a fault in a user's link included, has the line reopened."""
        self.errors += 1
        self.fault = _words(error)
        # One lost reply is only counted.
        if not self._announced and (_is_lost(error) or self._failing_since is not None):
            self._announced = True
            self._emit(Event(now, self.name, "link", f"link down: {self.fault}"))
        if self._failing_since is None:
            self._failing_since = now
        wait = min(BACKOFF_SHARE * (now - self._failing_since), MAX_BACKOFF)
        if _is_lost(error):
            self.line.drop(now + max(wait, MIN_RECONNECT), self.fault)
        else:
            self.retry_at = now + wait

    def _read(self, now: float, points: tuple[Point, ...]) -> Sequence[object]:
        values = self.link.read(points)
        if type(values) is not list:
            if isinstance(values, str | bytes | dict | set) or not hasattr(values, "__len__"):
                raise LinkError(f"read returned a {type(values).__name__}, not a list with a value for each point")
            values = list(values)
        if len(values) != len(points):
            raise LinkError(f"read returned {len(values)} values for {len(points)} points")
        if self.fault:
            self._recover(now)
        return values

    def _read_back(self, now: float, outputs: list[Output]) -> bool:
        """False if it has cost a time-out."""
        answering, first = not self.fault, outputs[0]
        if first.tries < READ_BACK_TRIES:
            try:
                values = self._read(now, tuple(output.point for output in outputs))
            except LINK_FAILURES as error:
                if answering and not _is_lost(error):
                    self.errors += 1  # and no more, or the device's other loops would lose their writes
                else:
                    self.fail(now, error)
                first.tries += 1
            else:
                for output, raw in zip(outputs, map(_number, values), strict=True):
                    output.tries += 1
                    if not isinstance(raw, str) or output.tries >= READ_BACK_TRIES:
                        output.take_read_back(math.nan if isinstance(raw, str) else raw)
                return True
        if first.tries >= READ_BACK_TRIES and (answering or self.line.up):
            # With nothing else to read from a device, only a write can tell one that answers no reads from none at all.
            if answering or self._takes_start_value(now, first):
                first.take_read_back(math.nan)
            else:
                first.tries = 1
        return False

    def _takes_start_value(self, now: float, output: Output) -> bool:
        output.set(output.start)
        raw, output.raw = output.raw, math.nan
        return self._write(now, (output.point,), [raw]) is not None

    def _write(self, now: float, points: tuple[Point, ...], values: list[float]) -> dict[Point, str] | None:
        """The points that the device refused, or None when it did not answer."""
        refused: dict[Point, str] = {}
        try:
            try:
                self.link.write(points, values)
            except WriteRefused as error:
                refused.update((point, _words(cause)) for point, cause in error.causes.items())
                self.errors += 1
        except LINK_FAILURES as error:
            self.fail(now, error)
            return None
        if self.fault:
            self._recover(now)
        return refused

    def _recover(self, now: float) -> None:
        if self._announced and self._failing_since is not None:
            self._emit(Event(now, self.name, "link", f"link up after {now - self._failing_since:.1f} s"))
        self.fault, self._failing_since, self._announced, self.retry_at = "", None, False, -math.inf


def _is_lost(error: BaseException) -> bool:
    return isinstance(error, LinkDown) or not isinstance(error, LinkError)


def _number(given: Any) -> float | str:
    """What a link gave for one point as a float, or why it is none."""
    if isinstance(given, BaseException):
        return _words(given)
    with suppress(*LINK_FAILURES):
        # numpy's bool is no Number, and a float of "12" or of an array would hide a mistake in the link.
        if isinstance(given, Number) or getattr(given, "shape", None) == ():
            return float(given)
    return "read gave None" if given is None else f"read gave a {type(given).__name__}, not a number"


def _words(cause: object) -> str:
    """Text that can be stored and shown, and is never empty."""
    text, kind = "", type(cause).__name__
    with suppress(*LINK_FAILURES):
        text = str(cause)[:MAX_FAULT].encode(errors="backslashreplace").decode()
    return text if text and isinstance(cause, LinkError | str) else f"{kind}: {text}".removesuffix(": ")


class Line:
    """The devices on one wire. They are closed and opened together, by a job that runs outside the scan."""

    def __init__(self, name: str, start_job: Callable[[Callable[[], None]], None]) -> None:
        self.name, self._start_job = name, start_job
        self.devices: list[Device] = []
        self.up = False
        self.opening = False
        self.error: BaseException | None = None  # why the latest attempt to open failed
        self._failure: BaseException | None = None  # the same, until the scan's own thread has dealt with it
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
                device.fail(now, LinkDown(_words(failure)) if isinstance(failure, LinkError) else failure)
        if now >= self._retry_at:
            self.opening = True
            self._start_job(self._open)

    def close(self) -> None:
        self.up = False
        for device in self.devices:
            with suppress(*LINK_FAILURES):
                device.link.close()

    def _open(self) -> None:
        try:
            self.close()
            for device in self.devices:
                device.link.open()
            self.error, self.up = None, True
        except LINK_FAILURES as error:
            self.error = self._failure = error
        finally:
            self.opening = False
