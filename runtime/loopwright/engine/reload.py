"""Changing a running engine over to another specification. Real and virtual time share the steps:

1. Making a `Reload` builds all that is new, and touches nothing. Only this step can refuse.
2. `retire`: the loops that do not carry on stop, and their outputs are forced to their safe values.
3. When those are confirmed, or have been tried for long enough, the lines in `ending` stop between two scans, and are
   given to `release`. A line in `beginning` is given to `activate` once those that it `follows` have been released.
4. `finish`.

Steps 2 and 3 run where their line is scanned. No output is ever driven by two loops.
"""

from collections.abc import Mapping
from functools import partial

from loopwright.engine.assembly import Engine
from loopwright.engine.changes import Changes
from loopwright.engine.links import follower, heard
from loopwright.engine.loop import Loop
from loopwright.engine.rescue import rescue
from loopwright.engine.spec import Mode, Signal, Spec
from loopwright.engine.stages.programmer import objection
from loopwright.engine.usage import Usage
from loopwright.errors import JobError
from loopwright_bridge import Link


class Reload:
    def __init__(self, engine: Engine, spec: Spec, changes: Changes, links: Mapping[str, Link]) -> None:
        """`links` are new ones for `changes.links`. Raises JobError for what the loops are in the middle of."""
        _refuse_if_busy(engine, spec, changes)
        self._engine, self._earlier_spec, self._changes = engine, engine.spec, changes
        self.successor = Engine(spec, links, engine.start_job, (engine, changes))
        self.ending = {line: scanner for line, scanner in engine.scanners.items() if line in changes.lines}
        self.beginning = {line: scanner for line, scanner in self.successor.scanners.items() if line in changes.lines}
        for line, scanner in self.beginning.items():
            scanner.epoch = (self.ending.get(line) or next(iter(engine.scanners.values()))).epoch
        self.retiring = {
            line: loops
            for line, scanner in self.ending.items()
            if (loops := [loop for loop in scanner.loops if loop.spec.name in changes.anew])
        }
        self._followers = {
            name: partial(follow, Usage.of(spec.links[name], spec))
            for name, device in engine.devices.items()
            if name not in changes.links and device.line.name in changes.lines and (follow := follower(device.link))
        }
        # A port or a connection has to be closed before it is opened again.
        self.follows = {line: {line} & self.ending.keys() for line in self.beginning}
        closing: dict[object, set[str]] = {}
        for name in changes.links & engine.spec.links.keys():
            link = engine.spec.links[name]
            closing.setdefault(link.connection or link.line, set()).add(link.line)
        for link in (spec.links[name] for name in links):
            self.follows[link.line] |= closing.get(link.connection or link.line, set())

    def retire(self, line: str, now: float) -> None:
        for loop in self.retiring[line]:
            self.ending[line].stop_stepping(loop)
            loop.retire(now)
        self.ending[line].attend(now)

    def unsafe(self) -> dict[str, str]:
        """The retired loops whose safe value has not been confirmed, with the cause."""
        return {
            loop.spec.name: point.fault or "its link did not answer"
            for loops in self.retiring.values()
            for loop in loops
            for point in loop.output_stage.destination.points
            if loop.output_stage.forced and not point.confirmed
        }

    def keeps_open(self, line: str) -> bool:
        return line in self.ending and line in self.beginning and self.ending[line].line is self.beginning[line].line

    def release(self, line: str) -> None:
        if not self.keeps_open(line):
            self.ending[line].line.end()

    def activate(self, line: str, clock: int) -> None:
        scanner, earlier = self.beginning[line], self.ending.get(line)
        scanner.succeed(earlier, clock)
        for device in earlier.line.devices if earlier else ():  # a sensor's next message may be minutes away
            if device.name in self._changes.links & self._changes.same_devices:
                heard(self.successor.devices[device.name].link).update(heard(device.link))
            elif follow := self._followers.get(device.name):
                follow()
                if not device.fault:  # at once, since the next scan may be further off than the old watchdog time
                    device.read(clock / 1e9, (), ())
        for loop in scanner.loops:
            if loop.spec.name in self._changes.loops:
                self._bring_in(loop, clock / 1e9, scanner.rate(loop.spec.dt).tick)
        for loop in earlier.loops if earlier else ():
            for point in loop.output_stage.destination.points if loop.spec.name in self._changes.loops else ():
                point.forget()
        scanner.end_early_scans()
        scanner.line.reconnect(clock / 1e9)

    def finish(self) -> None:
        self._engine.adopt(self.successor)

    def rescue(self) -> dict[str, str]:
        """For a run that ends between steps 2 and 4."""
        fallbacks = {name: loop.fallback for name, loop in self.successor.loops.items()}
        return rescue_reload(self._earlier_spec, self.successor.spec, self._changes, fallbacks)

    def _bring_in(self, loop: Loop, now: float, tick: int) -> None:
        name, changes = loop.spec.name, self._changes
        if earlier := self._engine.loops.get(name):
            loop.inherit(earlier, keep_setpoint=name not in changes.setpoints)
        for was in changes.renamed.get(name, ()):
            loop.trip = loop.trip or self._engine.loops[was].trip
        loop.now, loop.tick = now, tick
        if earlier and name in changes.carried:
            loop.carry_on(earlier)
            return loop.tell("change", "carries on with the reloaded configuration")
        # A heartbeat that stopped for a newcomer would have the device's watchdog switch off the loops that run.
        output = loop.spec.output
        loop.start(stop_heartbeat=not (isinstance(output, Signal) and output.link in changes.same_devices))
        loop.tell("change", "starts anew, because its output has moved" if earlier else "added by a reload")


def rescue_reload(old: Spec, new: Spec, changes: Changes, fallbacks: Mapping[str, float | None]) -> dict[str, str]:
    """As `rescue`, when it is not known how far a reload has got. Of two values for a point, the new stays."""
    outputs = {name: loop.safe if name in changes.loops else fallbacks[name] for name, loop in new.loops.items()}
    unsafe = rescue(new, {name: value for name, value in outputs.items() if name not in changes.anew})
    unsafe |= rescue(old, {name: loop.safe for name, loop in old.loops.items() if name in changes.anew})
    return unsafe | rescue(new, {name: value for name, value in outputs.items() if name in changes.anew})


def _refuse_if_busy(engine: Engine, spec: Spec, changes: Changes) -> None:
    causes = []
    for name in sorted(changes.loops & engine.loops.keys()):
        loop, new = engine.loops[name], spec.loops.get(name)
        if loop.test:
            causes.append(f"{name} is in a relay test, which this would disturb; let it end, or abort it")
        elif new and (running := loop.program):
            cause = objection(running.program, new, spec.outer_loops.get(name, ""))
            if cause or not new.gains:
                causes.append(
                    f"{name} could not go on with the programme {running.program.name}: "
                    f"{cause or 'it would have no gains'}. Stop that first"
                )
        elif new and not new.gains and loop.mode is Mode.AUTO and not loop.trip:
            causes.append(f"{name} is in auto, and would have no gains. Put it in manual first, at a safe output")
    if causes:
        raise JobError("\n".join(causes))
