"""The scans of one line: which are due, and their order of read, compute and write."""

import threading
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from loopwright.engine.device import Batch, Device, Line
from loopwright.engine.loop import Loop
from loopwright.engine.messages import Emit, Event, Sample
from loopwright.engine.points import Input, Output
from loopwright.engine.timing import Timing

HEARTBEAT_TOP = 32_766  # fits a signed register, and is even, so the last bit alternates across the wrap too
MAX_PLANS = 64  # a few sample times make a few combinations; many unrelated ones must not fill the memory


class Heartbeat:
    """A counter that keeps changing for as long as we are in charge of the device's outputs. On a coil, it toggles."""

    def __init__(self, device: Device, output: Output, emit: Emit) -> None:
        self._device, self._output, self._emit = device, output, emit
        self._count = 0

    def beat(self, now: float) -> None:
        output, device = self._output, self._device
        if device.backlog.forced or device.backlog.undriven:  # the device's watchdog stays in charge
            return
        self._count = self._count % HEARTBEAT_TOP + 1
        output.raw, before = self._count % 2 if output.point.type == "bool" else self._count, output.fault
        device.write(now, (output.point,), (output,))
        if output.fault and output.fault != before and not device.fault:
            self._emit(Event(now, device.name, "warning", f"the heartbeat cannot be written ({output.fault})"))


@dataclass(eq=False)
class Rate:
    """All that is due at `first`, and every `period` after it. Times are nanoseconds, so deadlines coincide exactly."""

    period: int
    first: int
    loops: list[Loop] = field(default_factory=list)
    inputs: list[tuple[Device, Input]] = field(default_factory=list)
    heartbeats: list[Heartbeat] = field(default_factory=list)
    deadline: int = 0
    tick: int = -1


@dataclass(frozen=True)
class Plan:
    """The work of the rates that fall due together, merged so that each device is asked once."""

    batches: list[Batch]
    loops: list[tuple[Loop, Rate]]  # outer loops first, so that their inner loops work to this scan's setpoint
    inner_first: list[Loop]  # the order in which feedback flows
    heartbeats: list[Heartbeat]


class Scanner:
    def __init__(self, line: Line, samples: deque[Sample]) -> None:
        self.line, self._samples = line, samples
        self.timing = Timing()
        self.deadline = 0
        self.stopping = threading.Event()
        self.loops: list[Loop] = []  # inner loops before their outer ones
        self._places: dict[Loop, tuple[Device, int]] = {}
        self._rates: list[Rate] = []
        self._last_due: tuple[Rate, ...] = ()
        self._plans: dict[tuple[Rate, ...], Plan] = {}

    @property
    def needs_attention(self) -> bool:
        return not self.line.up or any(device.backlog.forced for device in self.line.devices)

    def add(self, loop: Loop, device: Device, inner_loops: int) -> None:
        """`device` is the one that its output reaches, through so many inner loops, which have been added before."""
        self.loops.append(loop)
        self._places[loop] = device, inner_loops
        self.rate(loop.spec.dt).loops.append(loop)

    def rate(self, period: float, phase: float = 0.0) -> Rate:
        wanted = round(period * 1e9), round(period * phase * 1e9)
        if not (rate := next((rate for rate in self._rates if (rate.period, rate.first) == wanted), None)):
            self._rates.append(rate := Rate(*wanted))
        return rate

    def start(self, epoch: int) -> None:
        for rate in self._rates:
            rate.deadline = epoch + rate.first
        self.deadline = min(rate.deadline for rate in self._rates)

    def attend(self, now: float) -> None:
        """What cannot wait for a slow loop's next scan: reconnecting, and safe values that are still to be written."""
        if not self.line.up:
            self.line.reconnect(now)
        for device in self.line.devices:
            if device.backlog.forced:
                self._write_forced(device, now)

    def scan(self, clock: int) -> None:
        """Run everything that is due at `clock`, which is at or after `deadline`."""
        now = clock / 1e9
        due = self._take_due(clock)
        plan = self._plans.get(due) or self._plan(due)
        self.attend(now)
        for batch in plan.batches:
            device = batch.device
            if batch.inputs:
                device.read(now, batch.input_points, batch.inputs)
            if device.backlog.unread:
                device.read_back(now)
        for loop, rate in plan.loops:
            loop.step(now, rate.tick)
        if self.stopping.is_set():  # if a read was slow, the safe values may have been written from elsewhere by now
            return
        for device in self.line.devices:
            if device.backlog.urgent:
                self._write_forced(device, now)
        for batch in plan.batches:
            batch.device.write(now, batch.output_points, batch.outputs)
        for loop in plan.inner_first:
            self._samples.append(loop.conclude())
        for heartbeat in plan.heartbeats:
            heartbeat.beat(now)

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
        return {loop.spec.name: out.fault for loop in loops if (out := _point(loop)) and out.fault}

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
        self.deadline, self._last_due = following, due
        return due

    def _skip(self, rate: Rate, count: int) -> None:
        rate.tick += count
        rate.deadline += count * rate.period
        if rate.loops:
            self.timing.overruns += count

    def _plan(self, due: tuple[Rate, ...]) -> Plan:
        loops = sorted(
            ((loop, rate) for rate in due for loop in rate.loops), key=lambda pair: -self._places[pair[0]][1]
        )
        batches = []
        for device in self.line.devices:
            inputs = tuple(source for rate in due for owner, source in rate.inputs if owner is device)
            outputs = tuple(out for loop, _ in loops if (out := _point(loop)) and self._places[loop][0] is device)
            if inputs or outputs:
                batches.append(
                    Batch(device, inputs, tuple(i.point for i in inputs), outputs, tuple(o.point for o in outputs))
                )
        inner_first = sorted((loop for loop, _ in loops), key=lambda loop: self._places[loop][1])
        if len(self._plans) >= MAX_PLANS:
            self._plans.clear()
        self._plans[due] = Plan(batches, loops, inner_first, [beat for rate in due for beat in rate.heartbeats])
        return self._plans[due]


def _point(loop: Loop) -> Output | None:
    return loop.output_stage.destination.point
