"""Moving values between the points and their links: faults, back-off and reconnection."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from loopwright.engine.link_calls import (
    LINK_FAILURES,
    as_list,
    as_number,
    close_quietly,
    is_lost,
    pass_on_interrupt,
    words,
)
from loopwright.engine.links import notices
from loopwright.engine.messages import Emit, Event, LinkStatus
from loopwright.engine.points import Backlog, Input, Lack, Output
from loopwright_bridge import Link, LinkDown, LinkError, Point, WriteRefused

# A silent device is left alone for this share of the time that it has been silent. A short dropout is then noticed to
# be over almost at once, and a dead device takes little of a line that it shares.
BACKOFF_SHARE = 0.25
MAX_BACKOFF = 2.0  # which is also the longest that a safe value waits once its link is back
PROBE_EVERY = 10.0  # while a safe value takes all of its retries, a device is asked this often whether it can be read
MIN_RECONNECT = 0.05  # keeps a fast loop from hammering a port that refuses at once
READ_BACK_TRIES = 3  # a device may be busy once; after that, its output cannot be read
_AT_ONCE = -math.inf

StartJob = Callable[[str, Callable[[], None]], None]  # for the line of that name


@dataclass(frozen=True, slots=True)
class Batch:
    """What one device reads and writes in one scan."""

    device: "Device"
    inputs: tuple[Input, ...]
    input_points: tuple[Point, ...]
    outputs: tuple[Output, ...]
    output_points: tuple[Point, ...]
    spared: bool  # some of the outputs are written only when they change


class Device:
    """A link and its health. Whatever the link returns or raises ends here, as a fault of this device or of a point."""

    __slots__ = (
        "_announced", "_emit", "_failing_since", "_longest_write", "_notices", "_open_write", "_probe_at",
        "_unanswered_polls", "backlog", "errors", "fault", "line", "link", "name", "retry_at",
    )  # fmt: skip

    def __init__(self, name: str, link: Link, line: "Line", emit: Emit, longest_write: float) -> None:
        self.name, self.link, self.line, self._emit = name, link, line, emit
        self._longest_write = longest_write
        self._open_write: int | None = None  # the line's `drops` when a write went unanswered, until one is answered
        self.backlog = Backlog(line.disturb)
        self.retry_at = _AT_ONCE
        self._probe_at = _AT_ONCE  # after this it is read whatever the back-off, which may be for its writes alone
        self.fault = "not connected yet"
        self.errors = 0
        self._failing_since: float | None = None
        self._announced = False
        self._unanswered_polls = 0
        self._notices = notices(link)
        line.devices += (self,)

    @property
    def status(self) -> LinkStatus:
        return _status(self.fault, self.errors)

    def read(self, now: float, points: tuple[Point, ...], inputs: tuple[Input, ...]) -> None:
        values = None
        if self.line.up and (now > self.retry_at or now > self._probe_at):
            try:
                values = self._read(now, points)
            except LINK_FAILURES as error:
                self._probe_at = now + PROBE_EVERY
                self.fail(now, error)
        if values is None:
            for source in inputs:
                source.refuse(f"link {self.name}: {self.fault}", Lack.ANSWER)
            return
        place = 0  # to make a `zip` would cost 3 % of a scan
        for source in inputs:
            given, place = values[place], place + 1
            if type(given) is float and source.plain and math.isfinite(value := given * source.scale + source.offset):
                source.new = value
            elif isinstance(raw := as_number(given), str):
                source.refuse(f"link {self.name}: {raw}", Lack.VALUE)
                self.errors += 1
            elif objection := source.signal.objection(raw):
                source.refuse(objection, Lack.GOOD_VALUE)
            else:
                source.new = source.signal.value(raw)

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
        values = []
        for output in outputs:
            if output.raw == output.raw:
                values.append(output.raw)
        if not values:
            return
        if len(values) != len(points):
            outputs = [output for output in outputs if not math.isnan(output.raw)]
            points = tuple(output.point for output in outputs)
        refused = self._write(now, points, values) if self.line.up and now > self.retry_at else None
        for output in outputs:
            if refused is None or (refused and output.point in refused):
                output.fault = f"link {self.name}: {refused[output.point] if refused else self.fault}"
                output.confirmed, output.refused = False, bool(refused)
            else:
                output.acknowledge(now)

    def poll(self, now: float, output: Output) -> None:
        """Read an output that needs no write, so that a lost link is noticed and a board's watchdog is fed.

        Two in a row without an answer are an outage. A third, once the link is back, shows that reads are ignored.
        """
        if self.line.up and now > self.retry_at and self._unanswered_polls < READ_BACK_TRIES:
            try:
                self._read(now, (output.point,))
                self._unanswered_polls = 0
            except LINK_FAILURES as error:
                self._unanswered_polls += not (self._announced or is_lost(error))
                self.fail(now, error)

    def write_forced(self, now: float) -> None:
        """A value that has only just been forced is tried whatever the back-off."""
        if self.backlog.urgent:
            self.backlog.urgent, self.retry_at = False, _AT_ONCE
        outputs = list(self.backlog.forced)
        self.write(now, tuple(output.point for output in outputs), outputs)

    def fail(self, now: float, error: BaseException) -> None:
        """Anything but a plain LinkError, a fault in a user's link included, has the line reopened."""
        pass_on_interrupt(error)
        self.errors += 1
        self.fault = words(error)
        # One lost reply is only counted.
        if not self._announced and (is_lost(error) or self._failing_since is not None):
            self._announced = True
            self.backlog.lapses += 1
            self._emit(Event(now, self.name, "link", f"link down: {self.fault}"))
        if self._failing_since is None:
            self._failing_since = now
        if is_lost(error):  # a neighbour that has long been dead is no reason to wait longer
            wait = min(device._backoff(now) for device in self.line.devices)
            self.line.drop(now + max(wait, MIN_RECONNECT), self.fault)
        else:
            self.retry_at = now + self._backoff(now)

    def _backoff(self, now: float) -> float:
        return 0.0 if self._failing_since is None else min(BACKOFF_SHARE * (now - self._failing_since), MAX_BACKOFF)

    def _read(self, now: float, points: tuple[Point, ...]) -> Sequence[object]:
        values: Sequence[object] = self.link.read(points)
        if type(values) is not list or len(values) != len(points):
            values = as_list(values, points)
        # That reads go on being answered is no reason to end a back-off that writes have caused.
        if self.fault and (now > self.retry_at or self._probe_at != _AT_ONCE):
            self._recover(now)
        while self._notices:
            self._emit(Event(now, self.name, "warning", words(self._notices.pop(0))))
        return values

    def _read_back(self, now: float, outputs: list[Output]) -> bool:
        """False if it has cost a time-out."""
        answering, first = not self.fault, outputs[0]
        if first.tries < READ_BACK_TRIES:
            try:
                values = self._read(now, tuple(output.point for output in outputs))
            except LINK_FAILURES as error:
                if answering and not is_lost(error):
                    self.errors += 1  # and no more, or the device's other loops would lose their writes
                else:
                    self.fail(now, error)
                first.tries += 1
            else:
                for output, raw in zip(outputs, map(as_number, values), strict=True):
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
                refused.update((point, words(cause)) for point, cause in error.causes.items())
                self.errors += 1
        except LINK_FAILURES as error:
            if self._longest_write and self._open_write is None:
                self._open_write = self.line.drops
            self.fail(now, error)
            return None
        if self._open_write is not None:
            if self._open_write != self.line.drops:  # on one connection, the link keeps the writes in order
                self.backlog.unsettled_until = now + self._longest_write
            self._open_write = None
        if self.fault:
            self._recover(now)
        return refused

    def _recover(self, now: float) -> None:
        if self._announced and self._failing_since is not None:
            self._emit(Event(now, self.name, "link", f"link up after {now - self._failing_since:.1f} s"))
        self.fault, self._failing_since, self._announced = "", None, False
        self.retry_at = self._probe_at = _AT_ONCE


@lru_cache(maxsize=1024)  # one object for all the healthy links is also pickled only once
def _status(fault: str, errors: int) -> LinkStatus:
    return LinkStatus(not fault, fault, errors)


class Line:
    """The devices on one wire. They are closed and opened together, by a job that runs outside the scan."""

    __slots__ = (
        "_ended", "_failure", "_retry_at", "_start_job", "calm", "devices", "drops", "error", "name", "opening", "up",
    )  # fmt: skip

    def __init__(self, name: str, start_job: StartJob) -> None:
        self.name, self._start_job = name, start_job
        self.devices: tuple[Device, ...] = ()
        self.up = False
        self.drops = 0
        self.calm = False  # it is up, and no device has a forced output to write; otherwise it has to be attended to
        self.opening = self._ended = False
        self.error: BaseException | None = None  # why the latest attempt to open failed
        self._failure: BaseException | None = None  # the same, until the scan's own thread has dealt with it
        self._retry_at = -math.inf

    def disturb(self) -> None:
        self.calm = False

    def drop(self, retry_at: float, fault: str) -> None:
        self.up, self.calm, self._retry_at = False, False, retry_at
        self.drops += 1
        for device in self.devices:
            device.fault = fault
            device.backlog.lapses += 1

    def reconnect(self, now: float) -> None:
        if self.opening or self.up:
            return
        if self._failure:
            failure, self._failure = self._failure, None
            for device in self.devices:
                device.fail(now, LinkDown(words(failure)) if isinstance(failure, LinkError) else failure)
        if now >= self._retry_at:
            self.opening = True
            self._start_job(self.name, self._open)

    def close(self) -> None:
        self.up = self.calm = False
        for device in self.devices:
            close_quietly(device.link)

    def end(self) -> None:
        """Close it for good: now, or when the attempt to open it that is under way is over."""
        self._ended = True
        if not self.opening:
            self.close()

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
            if self._ended:
                self.close()
