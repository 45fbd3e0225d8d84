"""Wiring a specification and its links into loops and scanners. Real and virtual time share all of it."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace

from loopwright.engine.changes import Changes, shape
from loopwright.engine.device import Device, Line, StartJob
from loopwright.engine.flags import Flag
from loopwright.engine.loop import Loop
from loopwright.engine.messages import Event, Sample, ScanTime
from loopwright.engine.points import Input, Output, SparedOutput
from loopwright.engine.scanner import Heartbeat, Scanner
from loopwright.engine.spec import UNLIMITED, LinkSpec, LoopSpec, Signal, Spec
from loopwright.engine.stages.cascade import Cascade
from loopwright.engine.stages.destinations import Analogue, Destination, Pulsed, Valve
from loopwright.engine.stages.inputs import Inputs
from loopwright.engine.stages.override import Override
from loopwright.engine.stages.setpoint import Remote, Source
from loopwright.engine.stages.split import SplitRange
from loopwright_bridge import Link, Point

# When nobody collects them, the oldest are dropped. These hold 20 s of 500 loops at 10 Hz, and many events for each.
MAX_SAMPLES = 100_000
MAX_EVENTS = 20_000


def at_once(line: str, job: Callable[[], None]) -> None:
    job()


class Engine:
    """A loop is scanned by the line that carries its output. `start_job` runs a reconnection outside the scan.

    With a `reload`, it shares whatever has not changed with that earlier engine, and `links` are only the new ones.
    Nothing is started then: that is left to `Reload`.
    """

    def __init__(
        self,
        spec: Spec,
        links: Mapping[str, Link],
        start_job: StartJob = at_once,
        reload: "tuple[Engine, Changes] | None" = None,
    ) -> None:
        earlier = reload[0] if reload else None
        self.spec, self.start_job = spec, start_job
        self.samples: deque[Sample] = earlier.samples if earlier else deque(maxlen=MAX_SAMPLES)
        self.scans: deque[ScanTime] = earlier.scans if earlier else deque(maxlen=MAX_SAMPLES)  # in real time only
        self.events: deque[Event] = earlier.events if earlier else deque(maxlen=MAX_EVENTS)
        self.scanners: dict[str, Scanner] = {}
        self.devices: dict[str, Device] = {}
        self.loops: dict[str, Loop] = {}
        self._heartbeats: dict[str, Heartbeat] = {}
        self._kept_inputs: dict[str, dict[str, Input]] = {}  # by loop
        self._kept_points: dict[object, Point] = {}  # of outputs, which a link may know by their identity
        if reload:
            self._keep(*reload)
        untouched = set(self.scanners)
        for link in spec.links.values():
            if link.line not in untouched:
                self._add_link(link, links)
        # By the name of the inner loop
        self._cascades = {inner: Cascade(outer) for inner, outer in spec.outer_loops.items() if inner not in self.loops}
        inner_first = dict.fromkeys(loop.name for outer in spec.loops for loop in reversed(spec.chain(outer)))
        for name in inner_first:
            self._schedule(self.loops.get(name) or self._add_loop(spec.loops[name]), untouched)
        for inner, cascade in self._cascades.items():
            cascade.outer, cascade.inner = self.loops[cascade.name], self.loops[inner]
        for loop in () if reload else self.loops.values():
            loop.start()

    def adopt(self, successor: "Engine") -> None:
        """Other threads go on reading this engine, so no table of it is changed in place."""
        self.spec, self.scanners, self.devices = successor.spec, successor.scanners, successor.devices
        self.loops, self._heartbeats = successor.loops, successor._heartbeats

    def scanner_of(self, loop: str) -> Scanner:
        return self._device_of(loop)[1]

    def _device_of(self, loop: str) -> tuple[Device, Scanner]:
        output = self.spec.chain(loop)[-1].output
        assert isinstance(output, Signal)
        return self.devices[output.link], self.scanners[self.spec.links[output.link].line]

    def _keep(self, earlier: "Engine", changes: Changes) -> None:
        self.scanners = {line: each for line, each in earlier.scanners.items() if line not in changes.lines}
        self.devices = {name: each for name, each in earlier.devices.items() if name not in changes.links}
        self._heartbeats = {name: each for name, each in earlier._heartbeats.items() if name not in changes.links}
        self.loops = {name: each for name, each in earlier.loops.items() if name not in changes.loops}
        for name in changes.loops & earlier.loops.keys():
            loop, signals = earlier.loops[name], self.spec.loops[name].inputs if name in self.spec.loops else {}
            self._kept_inputs[name] = {
                key: point
                for key, point in loop.inputs.points.items()
                if point.signal.link in changes.same_devices and shape(point.signal) == shape(signals.get(key))
            }
            for side, output in zip(loop.spec.outputs.values(), loop.output_stage.destination.points, strict=True):
                if isinstance(side.output, Signal) and side.output.link in self.devices:
                    self._kept_points[side.output.link, shape(output.point)] = output.point

    def _add_link(self, link: LinkSpec, links: Mapping[str, Link]) -> None:
        device = self.devices.get(link.name)
        if link.line not in self.scanners:
            self.scanners[link.line] = Scanner(device.line if device else Line(link.line, self.start_job), self.samples)
        scanner = self.scanners[link.line]
        if not device:
            device = Device(link.name, links[link.name], scanner.line, self.events.append, link.longest_write)
            self.devices[link.name] = device
            if link.heartbeat:
                counter = Output(device.backlog, link.heartbeat, (0, 1))
                self._heartbeats[link.name] = Heartbeat(device, counter, link.heartbeat_period, self.events.append)
        if link.heartbeat:
            scanner.rate(link.heartbeat_period).heartbeats.append(self._heartbeats[link.name])
        for parked in link.parked:
            self._points(parked, Inputs(parked)).force(parked.safe, 0)

    def _add_loop(self, spec: LoopSpec) -> Loop:
        inputs = Inputs(spec, self._kept_inputs.get(spec.name))
        destination = (
            Override(spec) if spec.select else self._cascades[spec.inner] if spec.inner else self._points(spec, inputs)
        )
        loop = self.loops[spec.name] = Loop(spec, inputs, self._source(spec, inputs), destination, self.events.append)
        if isinstance(destination, Override):
            destination.limiter, destination.main = loop, self.loops[str(spec.output)]
            destination.main.output_stage.overrides += (destination,)
        return loop

    def _schedule(self, loop: Loop, untouched: set[str]) -> None:
        """Give its work to the scanners, except to those of the `untouched` lines, which have it."""
        spec = loop.spec
        device, home = self._device_of(spec.name)
        if home.line.name not in untouched:
            home.add(loop, device, inner_loops=len(self.spec.chain(spec.name)) - 1)
        for name, signal in (*spec.inputs.items(), *spec.flags):
            if (device := self.devices[signal.link]).line.name in untouched:
                continue
            scanner = self.scanners[device.line.name]
            if name in loop.inputs.points:
                scanner.add_input(loop, device, loop.inputs.points[name], home)
            else:
                flag = Flag(name, signal, loop, device, self.events.append)
                scanner.rate(flag.period).heartbeats.append(flag)

    def _source(self, spec: LoopSpec, inputs: Inputs) -> Source:
        if spec.remote_setpoint:
            return Remote(inputs.points["remote_setpoint"], spec.setpoint_limits or UNLIMITED)
        setpoint = math.nan if spec.setpoint is None else spec.setpoint
        return self._cascades.get(spec.name) or Source(setpoint, spec.setpoint_limits or UNLIMITED)

    def _points(self, spec: LoopSpec, inputs: Inputs) -> Destination:
        first, *second = (self._point(side, inputs) for side in spec.outputs.values())
        return SplitRange((first, second[0]), spec) if second else first

    def _point(self, spec: LoopSpec, inputs: Inputs) -> Analogue:
        assert isinstance(spec.output, Signal)
        backlog = self.devices[spec.output.link].backlog
        signal = spec.output
        if self._kept_points:
            signal = replace(signal, point=self._kept_points.get((signal.link, shape(signal.point)), signal.point))
        where = backlog, signal, (0, 1) if spec.pulses else spec.output_limits
        point = SparedOutput(*where, spec.on_change) if spec.on_change else Output(*where)
        if spec.pulses:
            return Pulsed(point, spec, spec.pulses)
        return Valve(point, spec, inputs.points["position"]) if spec.position else Analogue(point, spec)
