"""Our control process in real time: on a rig, or with the plants behind Modbus TCP on loopback."""

import math
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from time import monotonic
from typing import Any

from loopwright.engine.messages import Command, Report
from loopwright.engine.spec import Signal, Spec
from loopwright.errors import JobError
from loopwright.hil.bench import Bench, BenchLink, terminals_of
from loopwright.hil.harness import Harness
from loopwright.hil.scenario import Scenario
from loopwright.hil.server import LinkServer
from loopwright.links.modbus.config import TcpConfig
from loopwright.service.instance import Instance
from loopwright.service.notices import announce, check_end
from loopwright.service.project import Project, refuse_tripped
from loopwright.service.supervisor import Supervisor
from loopwright.service.timing import Timing, count_scans
from loopwright.terminal import err
from loopwright_bridge import Point, codec

SHORTEST_TICK = 0.02  # the control process keeps the loops' time; ours only has to be good enough for a ramp
TAKE_OVER = 10.0  # seconds, on top of three scans, for every loop to get its first readings: time for a board to boot


class _RealTimeHarness(Harness):
    _supervisor: Supervisor

    def __init__(self, scenario: Scenario, tick: float) -> None:
        super().__init__(scenario, max(tick, SHORTEST_TICK))
        self._timing: dict[str, Timing] = {}
        self._faults: list[str] = []

    def begin(self, stack: ExitStack) -> float:
        stack.push(self._conclude)
        self._start(stack)
        loops = self.scenario.spec.loops
        give_up = monotonic() + TAKE_OVER + max(3 * loop.dt + loop.max_age for loop in loops.values())
        while waiting := [name for name in loops if name not in self.log.running]:
            if monotonic() > give_up:
                raise JobError("; ".join([f"{waiting[0]} got no good readings to start from", *self._faults]))
            self.wait(monotonic() + SHORTEST_TICK)
        # Time 0 falls just before a scan of the slowest loop, as it does in virtual time.
        slowest = max(loops.values(), key=lambda loop: loop.dt)
        scanned = self.log.first_time(slowest.name)
        epoch = scanned + (math.ceil((monotonic() - scanned) / slowest.dt + 0.1) - 0.1) * slowest.dt
        self.wait(epoch)
        return epoch

    def wait(self, until: float) -> None:
        if self._supervisor.finished.wait(max(until - monotonic(), 0)):
            raise JobError(f"the run was cut short: {self._supervisor.ended.cause or 'the loops were stopped'}")
        if self.bench:
            with self.bench.lock:
                self.bench.catch_up()

    def command(self, command: Command) -> None:
        self._supervisor.request(command)

    def _start(self, stack: ExitStack) -> None:
        raise NotImplementedError

    def _take(self, report: Report) -> None:
        self.log.add(report.samples, report.events)
        self._timing |= {line: Timing() for line, *_ in report.scans if line not in self._timing}
        count_scans(self._timing, report.scans)
        if report.survey:
            self._faults = [f"link {name}: {link.fault}" for name, link in report.survey.links.items() if link.fault]

    def _conclude(self, *_: object) -> None:
        """After the control process has ended."""
        for timing in self._timing.values():
            if timing.overruns:
                self.warnings.append(
                    f"missed deadlines: {timing.overruns} of {timing.scans + timing.overruns} scans were skipped, and "
                    f"one began {timing.lateness.worst / 1e6:.0f} ms late"
                )
        self.warnings += [event.text for event in self.log.events if event.kind == "warning"]


class RigHarness(_RealTimeHarness):
    """A running instance like any other, except that its gains and setpoints are neither saved nor resumed."""

    def _start(self, stack: ExitStack) -> None:
        scenario = self.scenario
        assert scenario.config and scenario.config_path
        instance = Instance(Project(scenario.config_path, scenario.config), self._choose, self._take, notify=False)
        last_words = stack.enter_context(ExitStack())  # which come after the instance has stopped
        self._supervisor = stack.enter_context(instance).supervisor
        last_words.callback(lambda: check_end(self._supervisor.ended))
        announce(instance.spec, err)
        instance.start(f"started to run the scenario {scenario.path.name}")

    def _choose(self, configured: Spec) -> Spec:
        refuse_tripped(configured.only(self.scenario.names), self.scenario.config_path)
        return self.scenario.spec


class VirtualPLCHarness(_RealTimeHarness):
    bench: Bench

    def __init__(self, scenario: Scenario, tick: float, seed: int) -> None:
        super().__init__(scenario, tick)
        self.bench = Bench(scenario, monotonic, seed)

    def _start(self, stack: ExitStack) -> None:
        spec, links = _in_registers(self.scenario.spec), {}
        for name, link in spec.links.items():
            terminals = terminals_of(spec.loops.values(), name)
            server = stack.enter_context(LinkServer(BenchLink(self.bench, terminals), terminals, self.bench.lock))
            table = TcpConfig(type="modbus-tcp", host=server.host, port=server.port, timeout=link.timeout)
            links[name] = table.spec(name, ())
        self._supervisor = stack.enter_context(Supervisor(replace(spec, links=links), self._take))
        self._supervisor.wait_until_started()


def _in_registers(spec: Spec) -> Spec:
    """Every point moved to a float of its own, which can hold any raw value and NaN, with its scaling kept."""
    width = codec.width("float64")
    addresses = {(name, table): count(0, width) for name in spec.links for table in ("holding", "input")}

    def moved(signal: Signal, table: Any) -> Signal:
        return replace(signal, point=Point(table, next(addresses[signal.link, table]), "float64"))

    loops = {}
    for name, loop in spec.loops.items():
        changes: dict[str, Any] = {key: moved(signal, "input") for key, signal in loop.inputs.items()}
        if loop.split:
            first, second = (replace(side, output=moved(side.output, "holding")) for side in loop.split.sides)
            changes |= {"split": replace(loop.split, sides=(first, second)), "output": first.output}
        elif isinstance(loop.output, Signal):
            changes["output"] = moved(loop.output, "holding")
        loops[name] = replace(loop, flags=(), **changes)
    return replace(spec, loops=loops).only(loops)  # a link may have had nothing but flags
