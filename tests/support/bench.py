"""The real engine, from a real configuration, in virtual time, on devices that live in memory.

bench = Bench(oven(gains={"kp": 2}))
bench.run(60)
bench.plc.values["input", 0]
"""

from collections import defaultdict

from loopwright.config.schema import Config
from loopwright.engine.changes import Changes
from loopwright.engine.messages import Change
from loopwright.engine.virtual import VirtualClock, VirtualEngine
from loopwright_bridge import LinkDown, LinkError, WriteRefused
from loopwright_sim import LinearPlant, Process

PV, OUTPUT = ("input", 0), ("holding", 0)


def merged(base, changes):
    """`base` with `changes` laid over it, table by table. None removes a key."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_tables else value
    return {key: value for key, value in result.items() if value is not None}


def point(address, table="holding", link="plc", **more):
    return {"link": link, "table": table, "address": address} | ({} if table == "coil" else {"type": "float32"}) | more


def oven(**changes):
    """A loop for the plant of `oven_process`."""
    loop = {
        "sample_time": 1.0,
        "setpoint": 140.0,
        "gains": {"kp": 1.5, "ti": 40.0},
        "pv": point(0, "input", limits=[5, 250], unit="°C"),
        "output": point(0, limits=[0, 100], safe=0, unit="%"),
    }
    return merged(loop, changes)


def oven_process(output=40.0, **effects):
    return Process(LinearPlant([3.0], [100, 1], 8, output=output, pv=20 + 3 * output), output=output, **effects)


def config(loops, links=("plc",)):
    tables = {name: {"type": "modbus-tcp", "host": "127.0.0.1", "port": 5020 + n} for n, name in enumerate(links)}
    return {"links": tables, "loops": loops}


def reload(engine, before, after, links):
    """From one configuration's tables to another's."""
    old, new = (Config.model_validate(data).spec for data in (before, after))
    changes = Changes.between(old, new)
    new = changes.applied(engine.spec, changes.part_of(new))  # as it reaches the control process
    return engine.reload(new, changes, {name: links[name] for name in changes.links & new.links.keys()})


class Memory:
    """A device. `state` is "up", "silent" or "unplugged"; a value may be a function, or a LinkError."""

    def __init__(self, clock):
        self.clock, self.state = clock, "up"
        self.values = defaultdict(float)
        self.refused = set()
        self.log = []  # (time, "open" | "read" | "write", what)

    def open(self):
        self.log.append((self.clock(), "open", None))
        if self.state == "unplugged":
            raise LinkDown("no such device")

    def read(self, points):
        self._transact("read", [(point.table, point.address) for point in points])
        values = [self.values[point.table, point.address] for point in points]
        return [value() if callable(value) else value for value in values]

    def write(self, points, values):
        cells = {(point.table, point.address): value for point, value in zip(points, values, strict=True)}
        self._transact("write", cells)
        self.values.update({cell: value for cell, value in cells.items() if cell not in self.refused})
        if causes := {point: "illegal address" for point in points if (point.table, point.address) in self.refused}:
            raise WriteRefused(causes)

    def close(self):
        pass

    def writes(self, cell=OUTPUT, since=0.0):
        return [what[cell] for time, kind, what in self.log if kind == "write" and cell in what and time >= since]

    def _transact(self, kind, what):
        if self.state != "up":
            self.log.append((self.clock(), "missed", what))
            raise LinkError("no answer") if self.state == "silent" else LinkDown("unplugged")
        self.log.append((self.clock(), kind, what))


class Bench:
    """By default `process` is wired to the PV and OUTPUT of the link plc. `drive` gives its input from the memory."""

    def __init__(self, loop=None, *, data=None, process=None, drive=None, step=1.0, adjust=lambda spec: spec):
        self.data = data or config({"oven": loop or oven()})
        spec = adjust(Config.model_validate(self.data).spec)
        self.clock, self.process, self._step = VirtualClock(), process or oven_process(), step
        self.links = {name: Memory(self.clock) for name in spec.links}
        self.plc = self.links["plc"]
        self.plc.values.update({PV: self.process.read, OUTPUT: self.process.output})
        self._drive = drive or (lambda values: values[OUTPUT])
        self.engine = VirtualEngine(spec, self.links, self.clock)
        self.loop = next(iter(self.engine.loops.values()))

    def run(self, seconds):
        """Returns the true PV after each step."""
        pvs = []
        for _ in range(round(seconds / self._step)):
            self.engine.run(self._step)
            self.process.write(self._drive(self.plc.values))
            self.process.advance(self._step)
            pvs.append(self.process.plant.pv)
        return pvs

    def run_until(self, condition, limit):
        """Returns how long it took."""
        start = self.clock()
        while not condition():
            assert self.clock() - start < limit, f"not within {limit} s"
            self.run(self._step)
        return self.clock() - start

    def skip(self, seconds):
        """Let so long pass without a scan, as an overrun does, and run the one scan that follows."""
        self.clock.now += seconds
        for scanner in self.engine.scanners.values():
            scanner.scan(round(self.clock.now * 1e9))
        self.clock.now += self._step

    def reload(self, **changes):
        """Lay `changes` over the configuration. A link keeps its device, and a new name gets a new one."""
        data = merged(self.data, changes)
        self.links = {name: Memory(self.clock) for name in data["links"]} | self.links
        unsafe = reload(self.engine, self.data, data, self.links)
        self.data, self.loop = data, self.engine.loops.get(self.loop.spec.name, self.loop)
        return unsafe

    def change(self, loop=None, **changes):
        self.engine.command(Change(loop or self.loop.spec.name, **changes))

    @property
    def output(self):
        return self.plc.values[OUTPUT]

    def events(self, kind):
        return [event for event in self.engine.events if event.kind == kind]
