"""The scans of one line: which are due, and their order of read, compute and write."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from loopwright.engine.device import Batch, Device, Line
from loopwright.engine.loop import Loop
from loopwright.engine.messages import Emit, Event, Sample, State
from loopwright.engine.points import Input, Output, SparedOutput

HEARTBEAT_TOP = 32_766  # fits a signed register, and is even, so the last bit alternates across the wrap too
# A device's watchdog may have acted after so many periods without a beat. But a busy line can delay a beat by seconds.
MISSED_BEATS, LEAST_LAPSE = 2.5, 2.0
REHEARSED_SCANS = 10_000  # in which any two sample times of ordinary sizes meet
# A loop with a longer sample time than SLOW is also scanned every EARLY_EVERY until it has started. It would otherwise
# hold up its device's heartbeat, and the other loops of its cascade, for whole samples.
SLOW, EARLY_EVERY = 1.0, 0.5
MAX_PLANS = 64  # a few sample times make a few combinations; many unrelated ones must not fill the memory


class Beat(Protocol):
    """A write that follows those of the loops."""

    def beat(self, now: float) -> None: ...


class Heartbeat:
    """A counter that keeps changing for as long as we are in charge of the device's outputs. On a coil, it toggles."""

    def __init__(self, device: Device, output: Output, period: float, emit: Emit) -> None:
        self._device, self._output, self._emit = device, output, emit
        self._lapse = max(MISSED_BEATS * period, LEAST_LAPSE)
        self._count, self._heard_at = 0, -math.inf

    def beat(self, now: float) -> None:
        output, device = self._output, self._device
        if device.backlog.forced or device.backlog.undriven:  # the device's watchdog stays in charge
            return
        self._count = self._count % HEARTBEAT_TOP + 1
        output.raw, before = self._count % 2 if output.point.type == "bool" else self._count, output.fault
        device.write(now, (output.point,), (output,))
        if not output.fault:
            if now - self._heard_at > self._lapse:  # the device's watchdog may have set the outputs
                device.backlog.lapses += 1
            self._heard_at = now
        elif output.fault != before and not device.fault:
            self._emit(Event(now, device.name, "warning", f"the heartbeat cannot be written ({output.fault})"))


@dataclass(eq=False, slots=True)
class Rate:
    """All that is due at `first`, and every `period` after it. Times are nanoseconds, so deadlines coincide exactly."""

    period: int
    first: int
    loops: list[Loop] = field(default_factory=list)
    inputs: list[tuple[Device, Input]] = field(default_factory=list)
    heartbeats: list[Beat] = field(default_factory=list)
    waiting: dict[Loop, list[tuple[Device, Input]]] = field(default_factory=dict)  # slow loops, and their inputs
    home: "Scanner | None" = None  # that of the loop for which it reads, with which it keeps in step
    deadline: int = 0
    tick: int = -1


@dataclass(frozen=True, slots=True)
class Plan:
    """The work of the rates that fall due together, merged so that each device is asked once."""

    batches: tuple[Batch, ...]
    loops: tuple[tuple[Loop, Rate], ...]  # outer loops first, so that their inner loops work to this scan's setpoint
    inner_first: tuple[Loop, ...]  # the order in which feedback flows
    heartbeats: tuple[Beat, ...]


class Scanner:
    __slots__ = (
        "_drivers", "_early", "_last_due", "_last_plan", "_places", "_plans", "_rates", "_samples", "deadline", "epoch",
        "line", "loops", "overruns", "stopping",
    )  # fmt: skip

    def __init__(self, line: Line, samples: deque[Sample]) -> None:
        self.line, self._samples = line, samples
        self.overruns = 0  # deadlines that were skipped
        self.epoch = self.deadline = 0
        self.stopping = False  # another thread sets it, once
        self.loops: list[Loop] = []  # inner loops before their outer ones
        self._places: dict[Loop, tuple[Device, int]] = {}
        self._drivers: dict[Output, Loop] = {}
        self._rates: tuple[Rate, ...] = ()
        self._early: tuple[Rate, ...] = ()  # those that have slow loops waiting
        self._last_due: tuple[Rate, ...] = ()
        self._last_plan: Plan | None = None
        self._plans: dict[tuple[Rate, ...], Plan] = {}

    def add(self, loop: Loop, device: Device, inner_loops: int) -> None:
        """`device` is the one that its output reaches, through so many inner loops, which have been added before."""
        self.loops.append(loop)
        self._places[loop] = device, inner_loops
        self._drivers |= dict.fromkeys(_points(loop), loop)
        self.rate(loop.spec.dt).loops.append(loop)
        self._scan_early(loop, phase=0.0)

    def add_input(self, loop: Loop, device: Device, point: Input, home: "Scanner") -> None:
        """A loop of another line gets its points read half a sample ahead.

        It never waits for them, and the age of a value does not depend on which thread wakes first.
        """
        phase = 0.0 if home is self else 0.5
        rate = self.rate(loop.spec.dt, phase)
        rate.inputs.append((device, point))
        rate.home = home
        self._scan_early(loop, phase).append((device, point))

    def rate(self, period: float, phase: float = 0.0) -> Rate:
        wanted = round(period * 1e9), round(period * phase * 1e9)
        if not (rate := next((rate for rate in self._rates if (rate.period, rate.first) == wanted), None)):
            self._rates += (rate := Rate(*wanted),)
        return rate

    def start(self, epoch: int) -> None:
        self.epoch = epoch
        for rate in self._rates:
            rate.deadline = epoch + rate.first
        self.deadline = min(rate.deadline for rate in self._rates)

    def succeed(self, earlier: "Scanner | None", clock: int) -> None:
        """In place of `start`, after a reload: keep the deadlines and counts of the line's earlier scanner."""
        known = {(rate.period, rate.first): rate for rate in earlier._rates} if earlier else {}
        for rate in self._rates:
            if same := known.get((rate.period, rate.first)):
                rate.deadline, rate.tick = same.deadline, same.tick
            else:
                rate.deadline = clock + ((rate.home or self).epoch + rate.first - clock) % rate.period
        self.overruns = earlier.overruns if earlier else 0
        self.deadline = min(rate.deadline for rate in self._rates)

    def stop_stepping(self, loop: Loop) -> None:
        """A value that it has forced is still written."""
        for rate in self._rates:
            rate.loops[:] = (other for other in rate.loops if other is not loop)
            rate.waiting.pop(loop, None)
        self._plans.clear()
        self._last_plan = None

    def attend(self, now: float) -> None:
        """What cannot wait for a slow loop's next scan: reconnecting, and safe values that are still to be written."""
        line = self.line
        line.reconnect(now)
        # Those that answer go first, so that their safe values wait for no neighbour's time-out.
        for device in sorted(line.devices, key=lambda device: bool(device.fault)):
            if device.backlog.forced:
                self._write_forced(device, now)
        line.calm = line.up and not any(device.backlog.forced for device in line.devices)

    def scan(self, clock: int) -> None:
        """Run everything that is due at `clock`, which is at or after `deadline`."""
        now = clock / 1e9
        if (due := self._take_due(clock)) != self._last_due or not self._last_plan:
            self._last_due, self._last_plan = due, self._plans.get(due) or self._plan(due)
        plan, line = self._last_plan, self.line
        if not line.calm:
            self.attend(now)
        for batch in plan.batches:
            device = batch.device
            if batch.inputs:
                device.read(now, batch.input_points, batch.inputs)
            if device.backlog.unread:
                device.read_back(now)
            if self.stopping:  # after a slow read, the safe values may have been written from elsewhere
                return
        for loop, rate in plan.loops:
            loop.step(now, rate.tick)
        if not line.calm:
            for device in line.devices:
                if device.backlog.urgent:
                    self._write_forced(device, now)
        for batch in plan.batches:
            if batch.spared:
                self._write_changes(now, batch)
            else:
                batch.device.write(now, batch.output_points, batch.outputs)
        for loop in plan.inner_first:
            self._samples.append(loop.conclude())
        for heartbeat in plan.heartbeats:
            heartbeat.beat(now)
        if self._early:
            self.end_early_scans()

    def end_early_scans(self) -> None:
        for rate in self._early:
            for loop in [loop for loop in rate.waiting if loop.state is not State.WAITING]:
                del rate.waiting[loop]
                self._plans.clear()
                self._last_plan = None
            if not rate.waiting:
                self._early = tuple(other for other in self._early if other is not rate)
                if not (rate.loops or rate.inputs or rate.heartbeats):
                    self._rates = tuple(other for other in self._rates if other is not rate)
                    self.deadline = min(other.deadline for other in self._rates)

    def skip_passed(self, clock: int) -> None:
        """After a scan: give up the deadlines of its own rates that it has run past, rather than run them at once."""
        if clock >= self.deadline:
            for rate in self._rates:
                if rate in self._last_due and clock >= rate.deadline:
                    self._skip(rate, (clock - rate.deadline) // rate.period + 1)
            self.deadline = min(rate.deadline for rate in self._rates)

    def finish(self, outputs: Mapping[str, float | None], now: float) -> dict[str, str]:
        """Try once to write each named loop's last output. Returns those that are not through, with the cause."""
        loops = [loop for loop in self.loops if loop.spec.name in outputs]
        for loop in loops:
            loop.output_stage.force(outputs[loop.spec.name], loop.tick)
        self.attend(now)
        return {loop.spec.name: out.fault for loop in loops for out in _points(loop) if out.fault}

    def rehearse(self) -> list[Batch]:
        """Each kind of batch that a run would make. It uses up the scanner, and touches no device."""
        self.start(0)
        scans = REHEARSED_SCANS if self._rates[1:] else 1
        dues = list(dict.fromkeys(self._take_due(self.deadline) for _ in range(scans)))[:MAX_PLANS]
        starting = [batch for due in dues for batch in self._plan(due).batches]
        for rate in self._early:
            rate.waiting.clear()
        return starting + [batch for due in dues for batch in self._plan(due).batches]

    def _scan_early(self, loop: Loop, phase: float) -> list[tuple[Device, Input]]:
        """The inputs to read for it then."""
        if loop.spec.dt <= SLOW:
            return []
        if (rate := self.rate(EARLY_EVERY, phase)) not in self._early:
            self._early += (rate,)
        return rate.waiting.setdefault(loop, [])

    def _write_changes(self, now: float, batch: Batch) -> None:
        due = [
            output
            for output in batch.outputs
            if not isinstance(output, SparedOutput) or output.is_due(now, self._drivers[output].state is not State.AUTO)
        ]
        if due:
            batch.device.write(now, tuple(output.point for output in due), due)
        elif not batch.inputs:
            batch.device.poll(now, batch.outputs[0])

    def _write_forced(self, device: Device, now: float) -> None:
        device.write_forced(now)
        for loop in self.loops:
            if loop.output_stage.forced and self._places[loop][0] is device:
                loop.now = now
                loop.conclude()

    def _take_due(self, clock: int) -> tuple[Rate, ...]:
        due: tuple[Rate, ...] = ()
        following = 1 << 63
        for rate in self._rates:
            if clock >= rate.deadline:
                if clock - rate.deadline >= rate.period:
                    self._skip(rate, (clock - rate.deadline) // rate.period)
                rate.tick += 1
                rate.deadline += rate.period
                due += (rate,)
            if rate.deadline < following:
                following = rate.deadline
        self.deadline = following
        return due

    def _skip(self, rate: Rate, count: int) -> None:
        rate.tick += count
        rate.deadline += count * rate.period
        if rate.loops:
            self.overruns += count

    def _plan(self, due: tuple[Rate, ...]) -> Plan:
        stepped = dict.fromkeys(loop for rate in due for loop in (*rate.loops, *rate.waiting) if loop in self._places)
        loops = [(loop, self.rate(loop.spec.dt)) for loop in sorted(stepped, key=lambda loop: -self._places[loop][1])]
        wanted = dict.fromkeys(
            pair for rate in due for pairs in (rate.inputs, *rate.waiting.values()) for pair in pairs
        )
        batches = []
        for device in self.line.devices:
            inputs = tuple(source for owner, source in wanted if owner is device)
            outputs = tuple(out for loop, _ in loops if self._places[loop][0] is device for out in _points(loop))
            if inputs or outputs:
                read, written = (tuple(each.point for each in group) for group in (inputs, outputs))
                spared = any(isinstance(output, SparedOutput) for output in outputs)
                batches.append(Batch(device, inputs, read, outputs, written, spared))
        inner_first = sorted((loop for loop, _ in loops), key=lambda loop: self._places[loop][1])
        beats = tuple(beat for rate in due for beat in rate.heartbeats)
        if len(self._plans) >= MAX_PLANS:
            self._plans.clear()
        self._plans[due] = Plan(tuple(batches), tuple(loops), tuple(inner_first), beats)
        return self._plans[due]


def _points(loop: Loop) -> tuple[Output, ...]:
    return loop.output_stage.destination.points
