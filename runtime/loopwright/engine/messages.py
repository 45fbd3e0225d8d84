"""What passes between the control process and the service process."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from loopwright.control.gains import Gains
from loopwright.control.parameters import Parameters
from loopwright.engine.changes import Changes
from loopwright.engine.program import Action, Program, Progress
from loopwright.engine.spec import Alarm, Mode, Spec, Trip
from loopwright.tuning.relay.record import Record

# Loop, time, PV, working setpoint, the output asked for, the last one that the device acknowledged, and whether the
# latest write got through
Sample = tuple[str, float, float, float, float, float, bool]
# Line, how late its scan began and how long it took in nanoseconds, and the line's overruns so far
ScanTime = tuple[str, int, int, int]


class State(StrEnum):
    WAITING = "waiting"  # for the present output and a first reading of every input
    MANUAL = "manual"
    AUTO = "auto"
    TRACKING = "tracking"  # the outer loop of a cascade whose inner loop is not in auto
    TUNING = "tuning"
    TRIPPED = "tripped"


@dataclass(frozen=True)
class LoopStatus:
    state: State
    mode: Mode
    setpoint: float
    gains: Gains | None
    trip: Trip | None
    fallback: float | None  # what to write if the control process dies now
    alarms: tuple[Alarm, ...] = ()
    output: float = math.nan  # these three as in a sample
    applied: float = math.nan
    confirmed: bool = False
    parameters: Parameters | None = None
    program: Program | None = None
    progress: Progress | None = None
    switched_off: bool = False


@dataclass(frozen=True)
class Structures:
    """What a loop's optional stages are doing, which can change without an event."""

    gains: Gains | None = None  # in force
    approach: str | None = None
    limited_by: str | None = None
    levels: tuple[float, ...] | None = None  # of a split range's outputs
    progress: Progress | None = None


@dataclass(frozen=True)
class Event:
    time: float
    source: str  # the name of a loop or a link, or empty for the runtime
    # mode, change, trip, resume, alarm, cleared, output, tune, approach, override, segment, program, link or warning
    kind: str
    text: str
    status: LoopStatus | None = None  # of the loop, after the event
    record: Record | None = None  # of the relay test that has just ended


Emit = Callable[[Event], None]


@dataclass(frozen=True)
class Change:
    """An operator's command. Either all of it is carried out or none."""

    loop: str
    setpoint: float | None = None
    mode: Mode | None = None
    output: float | None = None
    gains: Gains | None = None
    acknowledge: bool = False
    by: str = ""
    parameters: Parameters | None = None  # in place of `gains`, to replace the model and the rest too


@dataclass(frozen=True)
class ProgramOrder:
    loop: str
    action: Action
    program: Program | None = None  # to start,
    delay: float = 0.0  # after so many seconds
    by: str = ""


@dataclass(frozen=True)
class StartTune:
    loop: str
    amplitude: float | None
    setpoint: float | None = None
    timeout: float | None = None
    by: str = ""
    sign: int | None = None


@dataclass(frozen=True)
class AbortTune:
    loop: str
    cause: str


Command = Change | ProgramOrder | StartTune | AbortTune


@dataclass(frozen=True)
class PrepareReload:
    """It changes nothing, and may be refused."""

    part: Spec  # the links and loops that `changes` names
    changes: Changes


@dataclass(frozen=True)
class ApplyReload:
    """The one that has just been prepared."""


class LeftUnsafe(Exception):
    """The answer to a reload that was applied, though safe values were not written. It holds the causes by loop."""


@dataclass(frozen=True)
class Stop:
    restore: bool = False  # leave each output as it was found, instead of at its safe value


@dataclass(frozen=True)
class LinkStatus:
    up: bool
    fault: str
    errors: int


@dataclass(frozen=True)
class Survey:
    """How the loops and links stand, as far as samples and events do not tell."""

    tunes: dict[str, tuple[str, float]]  # the phase and progress of each relay test
    links: dict[str, LinkStatus]
    lasting: set[str]  # the tripped loops whose cause has not cleared
    terms: dict[str, tuple[float, float, float] | None]  # P, I and D of the loops scanned since the last survey
    structures: dict[str, Structures]  # of those among them that have any


@dataclass(frozen=True)
class Report:
    """Everything since the last report. Times are on the monotonic clock."""

    samples: list[Sample]
    events: list[Event]
    replies: list[tuple[int, Exception | None]]  # a command's number, and why it was refused
    survey: Survey | None  # always with events or replies; otherwise in fewer reports, the more loops there are
    scans: list[ScanTime]


@dataclass(frozen=True)
class Ended:
    """The control process's last word."""

    cause: str  # empty when it was asked to stop
    unsafe: dict[str, str]  # loops whose final output could not be written, and why
