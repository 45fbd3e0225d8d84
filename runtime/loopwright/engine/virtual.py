"""The engine in virtual time: the same scans, with no waiting between them."""

from collections.abc import Mapping

from loopwright.engine.assembly import Engine
from loopwright.engine.changes import Changes
from loopwright.engine.commands import carry_out
from loopwright.engine.messages import Command
from loopwright.engine.reload import Reload
from loopwright.engine.spec import Spec
from loopwright_bridge import Link


class VirtualClock:
    """Call it for the time in seconds. Links to simulated plants share it with the engine."""

    def __init__(self) -> None:
        self.now = 0.0

    def __call__(self) -> float:
        return self.now


class VirtualEngine(Engine):
    def __init__(self, spec: Spec, links: Mapping[str, Link], clock: VirtualClock) -> None:
        super().__init__(spec, links)
        self.clock = clock
        for scanner in self.scanners.values():
            scanner.start(round(clock.now * 1e9))

    def run(self, seconds: float) -> None:
        """Run every scan that falls before `seconds` from now."""
        clock, (first, *others) = self.clock, self.scanners.values()
        end = round((clock.now + seconds) * 1e9)
        while True:
            scanner = first
            for other in others:
                if other.deadline < scanner.deadline:
                    scanner = other
            if (deadline := scanner.deadline) >= end:
                break
            clock.now = deadline / 1e9
            scanner.scan(deadline)
        clock.now = end / 1e9

    def reload(self, spec: Spec, changes: Changes, links: Mapping[str, Link]) -> dict[str, str]:
        """Returns the loops whose safe value did not get through at the first attempt, with the cause."""
        reload = Reload(self, spec, changes, links)
        for line in reload.retiring:
            reload.retire(line, self.clock.now)
        unsafe = reload.unsafe()
        for line in reload.ending:
            reload.release(line)
        for line in reload.beginning:
            reload.activate(line, round(self.clock.now * 1e9))
        reload.finish()
        return unsafe

    def command(self, command: Command) -> None:
        loop = self.loops[command.loop]
        loop.now = self.clock.now
        carry_out(loop, command)
