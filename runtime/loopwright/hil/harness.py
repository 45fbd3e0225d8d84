"""What a scenario runs on. The run modes differ in their harness, and in nothing else."""

from collections.abc import Callable
from contextlib import ExitStack
from time import monotonic, sleep

from loopwright.config.wiring import MAX_CASCADE
from loopwright.engine.messages import Command
from loopwright.engine.virtual import VirtualClock, VirtualEngine
from loopwright.hil.bench import Bench, BenchLink, terminals_of
from loopwright.hil.log import Log
from loopwright.hil.scenario import Scenario


class Harness:
    """Real time, with nothing on it yet."""

    bench: Bench | None = None
    clock: Callable[[], float] = staticmethod(monotonic)

    def __init__(self, scenario: Scenario, tick: float) -> None:
        self.scenario, self.tick = scenario, tick  # `wait` is called at least this often
        self.log = Log(scenario.names)
        self.warnings: list[str] = []

    def begin(self, stack: ExitStack) -> float:
        """Start everything, to be ended by `stack`. Returns the clock's time at the scenario's time 0."""
        raise NotImplementedError

    def wait(self, until: float) -> None:
        sleep(max(until - monotonic(), 0))

    def command(self, command: Command) -> None:
        """Raises the loop's refusal."""
        raise NotImplementedError

    def is_remote(self, loop: str, key: str) -> bool:
        """Whether the controller reads its setpoint or mode from the plant's side, rather than take a command."""
        return bool(getattr(self.scenario.spec.loops[loop], f"remote_{key}"))


class VirtualHarness(Harness):
    bench: Bench

    def __init__(self, scenario: Scenario, tick: float, seed: int) -> None:
        super().__init__(scenario, tick)
        self.clock = clock = VirtualClock()
        self.bench, spec = Bench(scenario, clock, seed), scenario.spec
        links = {name: BenchLink(self.bench, terminals_of(spec.loops.values(), name)) for name in spec.links}
        self._engine = VirtualEngine(spec, links, clock)

    def begin(self, stack: ExitStack) -> float:
        # As on a real plant, the loops have taken over before anybody operates them. One that reads from a second
        # link needs two scans for that, and each further loop of a cascade one more.
        slowest = max(loop.dt for loop in self._engine.spec.loops.values())
        for _ in range(max(loop.safety.debounce for loop in self._engine.spec.loops.values()) + MAX_CASCADE + 2):
            if len(self.log.running) < len(self.scenario.names):
                self.wait(self.clock() + slowest)
        return self.clock()

    def wait(self, until: float) -> None:
        engine = self._engine
        engine.run(until - engine.clock.now)
        self.bench.catch_up()
        self.log.add(engine.samples, engine.events)
        engine.samples.clear()
        engine.events.clear()

    def command(self, command: Command) -> None:
        self._engine.command(command)
