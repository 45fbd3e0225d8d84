"""The fault campaign: the real engine, in real time, against devices that misbehave. See docs/performance.md."""

from collections import Counter, deque
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from random import Random
from time import monotonic, monotonic_ns, sleep

from loopwright.config.schema import Config
from loopwright.engine.assembly import Engine
from loopwright.engine.links import build_links
from loopwright.engine.messages import State
from loopwright.engine.pacer import Pacer
from loopwright.engine.threads import LineThreads
from loopwright_bridge import LinkError
from support.bench import merged
from support.faults_wire import ABSENT, ADDRESSES, DEAF_FOR, OUTAGES, REST, TIMEOUT, Wire, faults_of

LIMITS = (10, 90)
SAMPLE_TIME = 0.01
TRIP_AFTER = 3 * TIMEOUT  # so that some faults are ridden through and others trip the loops
CLEAN_CALLS = 4  # two whole scans
GIVE_UP = 10.0


@dataclass
class Outcome:
    injected: Counter = field(default_factory=Counter)
    values: int = 0
    errors: int = 0
    trips: int = 0
    wrong: list = field(default_factory=list)
    outputs: list = field(default_factory=list)
    recoveries: list = field(default_factory=list)
    unrecovered: list = field(default_factory=list)

    @property
    def outside_limits(self):
        return [output for output in self.outputs if not LIMITS[0] <= output <= LIMITS[1]]


class Witness:
    """Stands between the engine and its link. A subclass holds what the link accepts against what the device did."""

    def __init__(self, link, outcome):
        self._link, self._outcome = link, outcome
        self.open, self.close = link.open, link.close
        self.clean = 0

    def _call(self, method, *arguments):
        try:
            result = method(*arguments)
        except Exception as error:
            if not isinstance(error, LinkError):
                self._outcome.wrong.append(f"raised {error!r}")
            self._failed()
            raise
        self.clean += 1
        return result

    def _failed(self):
        self.clean = 0
        self._outcome.errors += 1

    def _check(self, action, value, truth):
        self._outcome.values += 1
        if value not in truth:
            self._outcome.wrong.append(f"{action} {value} where the device had {truth}")


class _WireWitness(Witness):
    def __init__(self, link, outcome, probes):
        super().__init__(link, outcome)
        self._probes = probes

    def read(self, points):
        before = {probe: len(probe.readings) for probe in self._probes}
        values = self._call(self._link.read, points)
        for point, value in zip(points, values, strict=True):
            probe = self._probe(point)
            if isinstance(value, LinkError):
                self._failed()
            elif point.table == "input" or point.channel.startswith("A"):
                self._check("read", value, probe.readings[before[probe] :])
            else:
                self._check("read back", value, [probe.output])
        return values

    def write(self, points, values):
        self._call(self._link.write, points, values)
        for point, value in zip(points, values, strict=True):
            self._check("wrote", round(value), [self._probe(point).output])

    def _probe(self, point):
        return self._probes[point.address > 0 or point.channel in ("A1", "D6")]


def run(kind, rounds, seed):
    """Inject each fault `rounds` times or more, in a seeded order. A third of them come in bursts of two or three."""
    random, outcome = Random(f"{kind} {seed}"), Outcome()
    wire = Wire(kind, Random(random.random()))
    names = faults_of(kind)
    witness = partial(_WireWitness, probes=wire.probes)
    with wire.port, controlling(_configuration(wire), witness, outcome) as recovered:
        if not recovered():
            outcome.unrecovered.append("the start")
        for name in random.sample(names * rounds, len(names) * rounds):
            if outcome.unrecovered:
                break
            burst = [name]
            if name == "reset":
                wire.reset()
            elif name == "unplugged":
                wire.port.unplug()
                sleep(random.uniform(0.2, 5) * TIMEOUT)
                wire.port.plug()
            else:
                burst += random.choices(names[: -len(OUTAGES)], k=random.choice([0, 0, 0, 0, 1, 2]))
                wire.pending.extend(burst)
            outcome.injected.update(burst)
            over = _wait(lambda: not (wire.pending or wire.outbox or wire.resetting))
            start = monotonic()
            if over and recovered():
                outcome.recoveries.append(monotonic() - start)
            else:
                outcome.unrecovered.append(burst)
        if not outcome.unrecovered:  # a short campaign may not have let the loops get as far as their limits
            _wait(lambda: min(wire.probes[0].outputs) <= LIMITS[0] and max(wire.probes[0].outputs) >= LIMITS[1])
    outcome.wrong += wire.unheard
    outcome.outputs = [output for probe in wire.probes for output in probe.outputs]
    return outcome


def _wait(condition):
    give_up = monotonic() + GIVE_UP
    while not condition():
        if monotonic() > give_up:
            return False
        sleep(0.004)
    return True


@contextmanager
def controlling(configuration, witness, outcome):
    """Run two loops. Yields a function that waits until both are in auto and scanning without error."""
    spec = Config.model_validate(configuration).spec
    links, threads, endings = build_links(spec), LineThreads(spec), SimpleQueue()
    witnesses = {name: witness(link, outcome) for name, link in links.items() if name != "absent"}
    engine = Engine(spec, links | witnesses, threads.start)
    loops = [loop for name, loop in engine.loops.items() if name != "absent"]

    def end(scanner, failure):
        scanner.line.close()
        endings.put(failure)

    pacers = []
    for line, scanner in engine.scanners.items():
        pacers.append(Pacer(scanner, 0.0, deque(), engine.scans, lambda now: None, end, line in threads.shared))
        scanner.start(monotonic_ns())
        threads.start(line, pacers[-1].run)

    def recovered():
        for witness in witnesses.values():
            witness.clean = 0
        return _wait(
            lambda: (
                min(witness.clean for witness in witnesses.values()) >= CLEAN_CALLS
                and {loop.state for loop in loops} == {State.AUTO}
            )
        )

    try:
        yield recovered
    finally:
        for pacer in pacers:
            pacer.stop()
        failures = [endings.get() for _ in pacers]
        threads.close()
    assert not any(failures), failures
    outcome.trips = sum(event.kind == "trip" for event in engine.events)


def _configuration(wire):
    if wire.kind in ("tcp", "gateway"):
        link = {"type": "modbus-tcp" if wire.kind == "tcp" else "modbus-rtu-tcp", "host": "127.0.0.1"}
        link["port"] = wire.port.port
    else:
        link = {"type": {"serial": "serial", "ascii": "modbus-ascii"}.get(wire.kind, "modbus-rtu")}
        link |= {"port": wire.port.path, "baudrate": 115200}
    keys = {"rtu-echo": {"local_echo": True}, "resting": {"pause": REST}, "deaf": {"connect_delay": 1.5 * DEAF_FOR}}
    link |= {"timeout": TIMEOUT} | keys.get(wire.quirk or wire.kind, {})
    links, loops = {}, {}
    for n, probe in enumerate(wire.probes):
        name = f"wire{n}" if wire.quirk == "shared" else "wire"
        links[name] = link | ({"device_id": 1 + n} if wire.quirk == "shared" else {})
        if wire.kind == "serial":
            pv, output = {"channel": f"A{n}"}, {"channel": f"D{5 + n}"}
        else:
            pv, output = {"table": "input", "address": wire.inputs[n]}, {"address": ADDRESSES[n]}
        loops[f"loop{n}"] = {
            "sample_time": SAMPLE_TIME,
            "setpoint": probe.lowest + probe.SPAN / 2,
            "gains": {"kp": 0.4, "ti": 0.5},  # the jumps of the PV take the output to both of its limits
            "pv": {"link": name, **pv},
            "output": {"link": name, **output, "limits": list(LIMITS), "safe": LIMITS[0]},
            "safety": {"timeout": TRIP_AFTER, "resume": True, "response_time": 1e6},
        }
    if wire.quirk in ("neighbour", "shared"):
        links["absent"] = link | {"device_id": ABSENT}
        loops["absent"] = merged(loops["loop0"], {"pv": {"link": "absent"}, "output": {"link": "absent"}})
    return {"links": links, "loops": loops}
