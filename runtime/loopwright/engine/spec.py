"""What the engine runs: a validated configuration as plain values, with every default filled in."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from loopwright.control.gains import Gains
from loopwright.control.model import ProcessModel
from loopwright.control.parameters import Parameters, Row
from loopwright.engine.program import Program, Progress
from loopwright_bridge import Point

UNLIMITED = (-math.inf, math.inf)
INPUTS = (
    "pv",
    "feedforward",
    "position",
    "interlock",
    "remote_setpoint",
    "remote_mode",
    "schedule_input",
)  # the points that a loop reads
OUTPUTS = ("output", "second_output")  # and those that it writes

FAST = 0.05  # a loop with a shorter sample time would notice the milliseconds for which a heavy library computes
FLAGS = ("tripped", "in_alarm")


class Mode(StrEnum):
    MANUAL = "manual"
    AUTO = "auto"


class Cause(StrEnum):
    PV_LIMIT = "pv-limit"
    BAD_READING = "bad-reading"
    LINK = "link"
    NO_RESPONSE = "no-response"
    INTERLOCK = "interlock"
    INTERNAL = "internal"
    UNKNOWN_STOP = "unknown-stop"
    PROGRAM = "program"
    # These are only ever alarms.
    POSITION = "position"
    UNCONFIRMED = "unconfirmed"
    UNSAFE = "unsafe"
    WAITING = "waiting"
    HOLDBACK = "holdback"
    HIGH = "high"
    LOW = "low"
    DEVIATION = "deviation"
    OSCILLATION = "oscillation"
    OUTPUT_LIMIT = "output-limit"
    OVERRUN = "overrun"


NEVER_CLEARED = (Cause.NO_RESPONSE, Cause.INTERNAL)  # with the output safe, nothing can show that these have gone


@dataclass(frozen=True)
class Trip:
    cause: Cause
    text: str


Alarm = Trip  # it says the same, but stops nothing, and ends by itself with its cause


@dataclass(frozen=True)
class Signal:
    """A point on a link, with value = raw * scale + offset."""

    link: str
    point: Point
    scale: float = 1.0
    offset: float = 0.0
    whole: bool = False  # the device holds it as an integer
    confirms: bool = True  # a write that succeeds is known to have reached the device, and not only to have been sent
    bit: int | None = None  # this bit of what the device gives is taken for raw
    invalid: frozenset[float] = frozenset()  # what the device gives when it has no value
    limits: tuple[float, float] = UNLIMITED  # outside them a reading is bad; with `bit`, they are for the whole word

    def value(self, raw: float) -> float:
        if self.bit is not None and math.isfinite(raw):
            raw = int(raw) >> self.bit & 1
        return raw * self.scale + self.offset

    def raw(self, value: float) -> float:
        return (value - self.offset) / self.scale * (1 << (self.bit or 0))

    def objection(self, raw: float) -> str:
        """Why a reading of `raw` is bad, if it is."""
        if raw in self.invalid:
            return f"the device gave {raw:.10g}, which is listed as invalid"
        value, (low, high) = self.value(raw) if self.bit is None else raw, self.limits
        if not math.isfinite(value):
            return f"the device gave {raw}"
        return "" if low <= value <= high else f"{value:.10g} was outside its limits, {low:g} to {high:g}"

    def raw_limits(self, limits: tuple[float, float]) -> tuple[float, float]:
        """The raw values between which rounding cannot carry a value outside `limits`."""
        low, high = sorted(map(self.raw, limits))
        slack = 1e-6  # 100 / 0.1 may come out a hair under 1000
        return (math.ceil(low - slack), math.floor(high + slack)) if self.whole else (low, high)


@dataclass(frozen=True)
class Pulses:
    """Time-proportioned on/off output, in samples."""

    period: int
    min_on: int
    min_off: int


@dataclass(frozen=True)
class OnChange:
    """An output that is written only when it has moved by `deadband`, or not been written for `refresh` seconds."""

    deadband: float
    refresh: float


@dataclass(frozen=True)
class Side:
    """One output of a split range. Its fields are those that describe the output of a plain loop."""

    output: Signal
    output_limits: tuple[float, float]
    safe: float
    output_unit: str
    pulses: Pulses | None
    on_change: OnChange | None


@dataclass(frozen=True)
class Split:
    """The loop's output is a demand: 0 to 100 % for the first side, and 0 to -100 or 100 to 200 % for the second."""

    sides: tuple[Side, Side]
    opposite: bool  # the second acts against the first, as a cooler does; otherwise it adds to it
    gap: float  # of the demand, in which neither moves; negative for an overlap

    @property
    def edge(self) -> float:
        return 0.0 if self.opposite else 100.0

    @cached_property
    def spans(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """For each side, the demands that put it at its lower and at its upper limit."""
        half = self.gap / 2
        return ((half, 100.0), (-half, -100.0)) if self.opposite else ((0.0, 100.0 - half), (100.0 + half, 200.0))

    def range(self, side: int) -> tuple[float, float]:
        return min(self.spans[side]), max(self.spans[side])

    def is_second(self, demand: float) -> bool:
        return demand < 0 if self.opposite else demand > 100

    def levels(self, demand: float) -> list[float]:
        levels = []
        for side, (start, end) in zip(self.sides, self.spans, strict=True):
            (low, high), share = side.output_limits, (demand - start) / (end - start)
            levels.append(high if share >= 1 else low + max(share, 0.0) * (high - low))
        return levels

    def demand(self, levels: Sequence[float], side: int | None = None) -> float:
        """The one that gives these levels, or that of `side` alone. Where none gives both, the two are added up."""
        limits = [each.output_limits for each in self.sides]
        shares = [(level - low) / (high - low) for level, (low, high) in zip(levels, limits, strict=True)]
        alone = [start + share * (end - start) for share, (start, end) in zip(shares, self.spans, strict=True)]
        if side is not None:
            return alone[side]
        for demand in (self.edge, *alone):
            pairs = zip(self.levels(demand), levels, limits, strict=True)
            if all(abs(given - level) <= 1e-6 * (high - low) for given, level, (low, high) in pairs):
                return demand
        if self.gap < 0 and all(0 < share < 1 for share in shares) and abs(alone[0] - alone[1]) < -self.gap:
            return sum(alone) / 2  # in the overlap, as the two registers have rounded it
        return 100 * (shares[0] - shares[1] if self.opposite else shares[0] + shares[1])

    @property
    def scale(self) -> object:
        """Equal for two that give the same levels for the same demand."""
        return self.spans, [side.output_limits for side in self.sides]

    def restated(self, demand: float, earlier: "Split") -> float:
        """The demand that keeps the outputs where `demand` put them in `earlier`, as far as the limits allow."""
        if self.scale == earlier.scale or math.isnan(demand):
            return demand
        pairs = zip(earlier.levels(demand), (side.output_limits for side in self.sides), strict=True)
        return self.demand([min(max(level, low), high) for level, (low, high) in pairs])


@dataclass(frozen=True)
class SafetySpec:
    timeout: float
    debounce: int
    resume: bool
    response_time: float | None  # None: from the gains in use
    response_change: float | None
    no_response: Literal["trip", "alarm"]


@dataclass(frozen=True)
class AlarmSpec:
    high: float | None = None
    low: float | None = None
    deviation: float | None = None
    delay: float = 0.0
    hysteresis: float = 0.0
    oscillation: bool = True
    output_limit: bool = True
    overrun: bool = True

    @property
    def on_pv(self) -> bool:
        return (self.high, self.low, self.deviation) != (None, None, None)


@dataclass(frozen=True)
class Holding:
    """The output that held the PV at `setpoint` before a restart. It serves while the PV is `near`, for `time_left`."""

    output: float
    setpoint: float
    near: float
    time_left: float


@dataclass(frozen=True)
class LoopSpec:
    name: str
    dt: float
    pv: Signal
    output: Signal | str  # a name makes this the outer loop of a cascade, or with `select` that loop's override
    output_limits: tuple[float, float]
    safe: float | None  # None holds the last output
    safety: SafetySpec
    setpoint: float | None = None  # None holds the PV found at the start
    gains: Gains | None = None
    mode: Mode = Mode.AUTO
    trip: Trip | None = None  # latched by an earlier run
    alarms: AlarmSpec = field(default_factory=AlarmSpec)
    unit: str = ""
    output_unit: str = ""
    pv_limits: tuple[float, float] = UNLIMITED
    pv_filter: float = 0.0
    setpoint_ramp: float = math.inf
    rate_limit: float = math.inf
    pulses: Pulses | None = None
    on_change: OnChange | None = None
    feedforward: Signal | None = None
    feedforward_gain: float = 0.0
    position: Signal | None = None
    position_tolerance: float = 0.0
    interlock: Signal | None = None
    interlock_trips_when: bool = True
    remote_setpoint: Signal | None = None
    remote_mode: Signal | None = None
    setpoint_limits: tuple[float, float] | None = None
    deadband: float = 0.0
    model: ProcessModel | None = None
    approach: bool = True
    rows: tuple[Row, ...] = ()
    schedule_by: Literal["setpoint", "pv", "input"] | None = None
    schedule_input: Signal | None = None
    split: Split | None = None  # `output` and `pulses` are then those of its first side
    second_gains: Gains | None = None
    select: int = 0  # 1 if the lower of the two outputs is taken, and -1 for the higher
    program: tuple[Program, Progress] | None = None  # left by an earlier run
    holding: Holding | None = None  # likewise
    switched_off: bool = False  # likewise
    flags: tuple[tuple[str, Signal], ...] = ()  # points that tell a device of its state, each with its key in `FLAGS`

    @property
    def parameters(self) -> Parameters | None:
        return Parameters(self.gains, self.model, self.second_gains, self.rows) if self.gains else None

    @property
    def setpoint_range(self) -> tuple[float, float]:
        return self.setpoint_limits or self.pv_limits

    @property
    def inner(self) -> str | None:
        """The loop whose setpoint this one sets."""
        return self.output if isinstance(self.output, str) and not self.select else None

    @property
    def outputs(self) -> "dict[str, LoopSpec]":
        """Each point on a device that it writes, by its table's name, as a plain loop that has only that output."""
        if not self.split:
            return {"output": self} if isinstance(self.output, Signal) else {}
        return {
            name: replace(self, split=None, **vars(side)) for name, side in zip(OUTPUTS, self.split.sides, strict=True)
        }

    @property
    def rest(self) -> float:
        """The output that is no danger, and that the loop starts from when it knows no better."""
        return self.output_limits[0] if self.safe is None else self.safe

    @property
    def inputs(self) -> dict[str, Signal]:
        """Every point that the loop reads, by its table's name in the configuration."""
        return {name: signal for name in INPUTS if (signal := getattr(self, name))}

    @property
    def max_age(self) -> float:
        """How long a healthy device may keep the loop waiting for a first reading."""
        return max(signal.point.max_age for signal in self.inputs.values())

    @property
    def links(self) -> set[str]:
        signals = *self.inputs.values(), self.output, *(signal for _, signal in self.flags)
        return {signal.link for signal in signals if isinstance(signal, Signal)}


@dataclass(frozen=True)
class LinkSpec:
    name: str
    type: str
    line: str  # links with the same line share a wire, so they take turns in one thread
    timeout: float
    settings: dict[str, Any]  # for its kind's `build`
    connection: tuple[str, int] | None = None  # links of different lines with the same host and port share a socket
    multiplexed: bool = False  # it waits only through `loopwright_bridge.waiting`, so it needs no thread of its own
    heavy: bool = False  # its library computes for milliseconds at a time, in Python
    longest_write: float = 0.0  # seconds for which its device may still carry out a write that it has not answered
    warnings: tuple[str, ...] = ()  # what its user is told before a run
    heartbeat: Signal | None = None
    heartbeat_period: float = 0.0
    parked: tuple[LoopSpec, ...] = ()  # left out of this run, and kept at their safe values for the heartbeat's sake

    @property
    def pause(self) -> float:
        return float(self.settings.get("pause", 0.0))

    @property
    def connect_delay(self) -> float:
        return float(self.settings.get("connect_delay", 0.0))


@dataclass(frozen=True)
class RealtimeSpec:
    priority: int | None = None
    cpus: tuple[int, ...] = ()
    lock_memory: bool = False
    keep_awake: bool = False
    spin: float = 0.0


@dataclass(frozen=True)
class Spec:
    links: dict[str, LinkSpec]
    loops: dict[str, LoopSpec]
    realtime: RealtimeSpec = field(default_factory=RealtimeSpec)
    state_file: Path | None = None  # where the control process leaves its trips if the service cannot

    @cached_property
    def outer_loops(self) -> dict[str, str]:
        """By the name of the inner loop."""
        return {loop.inner: name for name, loop in self.loops.items() if loop.inner}

    def is_in_the_way(self, link: LinkSpec) -> bool:
        """Whether its library would delay a fast loop on another link, and so needs a process of its own."""
        return link.heavy and any(loop.dt < FAST and link.name not in loop.links for loop in self.loops.values())

    def connections(self) -> list[list[LinkSpec]]:
        """The links that share each port or connection: those of one line, or of Modbus TCP to one host and port."""
        groups: dict[object, list[LinkSpec]] = {}
        for link in self.links.values():
            groups.setdefault(link.connection or link.line, []).append(link)
        return list(groups.values())

    def chain(self, name: str) -> list[LoopSpec]:
        """The loop, and the loops through which it acts, down to the one that drives a device."""
        loop = self.loops[name]
        return [loop, *self.chain(loop.output)] if isinstance(loop.output, str) else [loop]

    def only(self, names: Iterable[str]) -> "Spec":
        """These loops and their inner loops and overrides, with the links that they use.

        A heartbeat speaks for all of its device's outputs, so those of the other loops are parked.
        """
        kept = {loop.name for name in names for loop in self.chain(name)}
        while more := {name for name, loop in self.loops.items() if loop.select and loop.output in kept} - kept:
            kept |= more
        loops = {name: loop for name, loop in self.loops.items() if name in kept}
        used = {link for loop in loops.values() for link in loop.links}
        others = [loop for name, loop in self.loops.items() if name not in kept and loop.safe is not None]
        links = {name: link for name, link in self.links.items() if name in used}
        for name, link in links.items():
            parked = [loop for loop in others if isinstance(loop.output, Signal) and loop.output.link == name]
            links[name] = replace(link, parked=(*link.parked, *parked)) if link.heartbeat else link
        return Spec(links, loops, self.realtime)
