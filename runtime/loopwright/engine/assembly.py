"""Wiring a specification and its links into loops and scanners. Real and virtual time share all of it."""

from collections import deque
from collections.abc import Callable, Mapping

from loopwright.engine.actuator import Actuator, Analogue, Cascade, Pulsed
from loopwright.engine.device import Device, Line, Output
from loopwright.engine.loop import Loop
from loopwright.engine.messages import Event, Sample
from loopwright.engine.scanner import Heartbeat, Scanner
from loopwright.engine.spec import LoopSpec, Spec
from loopwright_bridge import Link

# When nobody collects them, the oldest are dropped. These hold 20 s of 500 loops at 10 Hz, and many events for each.
MAX_SAMPLES = 100_000
MAX_EVENTS = 20_000


class Engine:
    """A loop is scanned by the line that carries its output. `start_job` runs a reconnection outside the scan."""

    def __init__(self, spec: Spec, links: Mapping[str, Link], start_job: Callable[[Callable[[], None]], None]) -> None:
        self.spec = spec
        self.samples: deque[Sample] = deque(maxlen=MAX_SAMPLES)
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.scanners: dict[str, Scanner] = {}
        self.devices: dict[str, Device] = {}
        self.loops: dict[str, Loop] = {}
        for name, link in spec.links.items():
            if link.line not in self.scanners:
                self.scanners[link.line] = Scanner(Line(link.line, start_job), self.samples)
            device = self.devices[name] = Device(name, links[name], self.scanners[link.line].line, self.events.append)
            if link.heartbeat:
                heartbeat = Heartbeat(Output(device, link.heartbeat, (0, 1)), self.events.append)
                self.scanners[link.line].rate(link.heartbeat_period).heartbeats.append(heartbeat)
        for name in spec.loops:
            for loop in reversed(spec.chain(name)):
                if loop.name not in self.loops:
                    self._add(loop)

    def scanner_of(self, loop: str) -> Scanner:
        output = self.spec.chain(loop)[-1].output
        assert not isinstance(output, str)
        return self.scanners[self.spec.links[output.link].line]

    def _add(self, spec: LoopSpec) -> None:
        loop = self.loops[spec.name] = Loop(spec, self._actuator(spec), self.events.append)
        if loop.inner:
            loop.inner.outer = loop
        home = self.scanner_of(spec.name)
        home.rate(spec.dt).loops.append(loop)
        for name, signal in spec.inputs.items():
            # Another line reads its points half a sample ahead. The loop never waits for it, and the age of the value
            # does not depend on which thread wakes first.
            scanner = self.scanners[self.spec.links[signal.link].line]
            rate = scanner.rate(spec.dt, phase=0.0 if scanner is home else 0.5)
            rate.inputs.append((self.devices[signal.link], loop.inputs[name]))

    def _actuator(self, spec: LoopSpec) -> Actuator:
        if isinstance(spec.output, str):
            return Cascade(self.loops[spec.output])
        device = self.devices[spec.output.link]
        if spec.pulses:
            return Pulsed(Output(device, spec.output, (0, 1)), spec, spec.pulses)
        return Analogue(Output(device, spec.output, spec.output_limits))
