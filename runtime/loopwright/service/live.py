"""The latest that the control process has reported, with its times moved to the wall clock."""

import math
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from loopwright.config.programs import ProgramConfig
from loopwright.control.gains import Gains
from loopwright.engine.messages import LinkStatus, LoopStatus, Sample, State, Structures
from loopwright.engine.program import Program, Progress, outline
from loopwright.engine.spec import OUTPUTS, LoopSpec, Mode, Spec
from loopwright.engine.words import segment_words
from loopwright.service.alarm_list import AlarmList, brief
from loopwright.service.timing import Timing
from loopwright.store.writer import BATCH_EVERY
from loopwright.tuning.relay.record import Record

RECENT_SAMPLES = 200_000  # for all loops together: about 40 MB
RECENT_PER_LOOP = 6000
OLDER_EVERY = 1.0  # seconds; as often as the history takes a sample by default
OLDER_SAMPLES = round(1.5 * BATCH_EVERY / OLDER_EVERY)

NO_STRUCTURES = Structures()


class Recent(deque[Sample]):
    """Every scan; and a few of those that have dropped out, as a fast loop's do before the history has them."""

    def __init__(self, depth: int) -> None:
        super().__init__(maxlen=depth)
        self._older: deque[Sample] = deque(maxlen=OLDER_SAMPLES)

    def append(self, sample: Sample) -> None:
        if len(self) == self.maxlen and (not self._older or abs(self[0][1] - self._older[-1][1]) >= OLDER_EVERY):
            self._older.append(self[0])
        super().append(sample)

    def clear(self) -> None:
        self._older.clear()
        super().clear()

    def kept(self) -> list[Sample]:
        """A copy of both, oldest first. Any thread may ask."""
        return list(self._older) + list(self)


@dataclass
class LiveLoop:
    spec: LoopSpec
    status: LoopStatus
    recent: Recent
    alarms: AlarmList  # of all the loops
    latest: Sample = ("", math.nan, math.nan, math.nan, math.nan, math.nan, False)
    status_time: float = -math.inf
    stored_at: float = -math.inf  # on the monotonic clock
    progress: tuple[str, float] | None = None  # the phase and progress of a relay test
    record: Record | None = None  # of the latest relay test, once it has ended
    follows: str | None = None  # what gives the setpoint, if an operator does not
    terms: tuple[float, float, float] | None = None  # P, I and D of the latest scan
    structures: Structures = NO_STRUCTURES
    program_progress: Progress | None = None
    programs: list[str] = field(default_factory=list)  # those that it can run

    @property
    def gains(self) -> Gains | None:
        """Those in force. Under a schedule or with two outputs they change as the loop runs."""
        parameters = self.status.parameters
        varying = parameters and (parameters.rows or parameters.second_gains) and self.status.state is State.AUTO
        return (self.structures.gains if varying else None) or self.status.gains

    def as_dict(self) -> dict[str, Any]:
        spec, status = self.spec, self.status
        _, time, pv, working_setpoint, output, applied, confirmed = self.latest
        # A safe value can be given and written between two scans of a slow loop, and then only events tell of it.
        if self.status_time > time + spec.dt / 1000 and status.state in (State.TRIPPED, State.WAITING):
            output, applied, confirmed = status.output, status.applied, status.confirmed
        progress = self.progress if status.state is State.TUNING else None
        terms = self.terms if status.state is State.AUTO else None
        driven = self.program_progress and self.program_progress.segment >= 0
        listed = self.alarms.entries(spec.name)
        return {
            "name": spec.name,
            "state": status.state,
            "mode": status.mode,
            "time": time,
            "pv": pv,
            "setpoint": working_setpoint if math.isnan(status.setpoint) or self.follows or driven else status.setpoint,
            "working_setpoint": working_setpoint,
            "output": output,
            "applied": applied,
            "confirmed": confirmed,
            "unit": spec.unit,
            "output_unit": spec.output_unit,
            "pv_limits": spec.pv_limits,
            "output_limits": spec.output_limits,
            "safe": "hold" if spec.safe is None else spec.safe,
            "sample_time": spec.dt,
            "gains": self.gains and vars(self.gains),
            "terms": terms and dict(zip("pid", terms, strict=True)),
            "trip": next((vars(entry) for entry in listed if entry.latched), None),
            "alarms": [vars(entry) for entry in listed if entry.kind == "alarm" and entry.active],
            "tune": progress and {"phase": progress[0], "progress": progress[1]},
            "inner": spec.inner,
            "outer": None if spec.remote_setpoint else self.follows,
            "setpoint_from": self.follows,
            "mode_from": "remote_mode" if spec.remote_mode else None,
        } | self._structures(pv)

    def _structures(self, pv: float) -> dict[str, Any]:
        spec, status, now, parameters = self.spec, self.status, self.structures, self.status.parameters
        sides = zip(OUTPUTS, spec.split.sides, now.levels or (math.nan, math.nan), strict=True) if spec.split else ()
        rows = [asdict(row) for row in parameters.rows] if parameters else []
        return {
            "setpoint_limits": spec.setpoint_limits,
            "deadband": spec.deadband,
            "outputs": [
                {
                    "name": name,
                    "value": level,
                    "unit": side.output_unit,
                    "limits": side.output_limits,
                    "safe": side.safe,
                }
                for name, side, level in sides
            ]
            or None,
            "second_gains": parameters and parameters.second_gains and vars(parameters.second_gains),
            "schedule": {"by": spec.schedule_by or "setpoint", "rows": rows} if rows else None,
            "model": parameters and parameters.model and vars(parameters.model),
            "approach": now.approach if status.state is State.AUTO else None,
            "overrides": spec.output if spec.select else None,
            "limited_by": now.limited_by,
            "programs": self.programs,
            "program": status.program
            and self.program_progress
            and _program(status.program, self.program_progress, pv, spec.unit),
        }


class Live:
    def __init__(self, spec: Spec, programs: Mapping[str, ProgramConfig]) -> None:
        self.alarms = AlarmList()
        self.loops: dict[str, LiveLoop] = {}
        self.links: dict[str, LinkStatus] = {}
        self.timing: dict[str, Timing] = {}
        self.configure(spec, programs)

    def configure(self, spec: Spec, programs: Mapping[str, ProgramConfig]) -> None:
        """Loops that it does not have stay until `keep_only`, since they go on reporting until they have stopped."""
        depth, loops = min(RECENT_SAMPLES // len(spec.loops), RECENT_PER_LOOP), {}
        built = [(table, table.build(title)) for title, table in programs.items()]
        for name, loop in spec.loops.items():
            live = loops[name] = self.loops.get(name) or LiveLoop(loop, _initial(loop), Recent(depth), self.alarms)
            live.spec, live.follows = loop, "remote_setpoint" if loop.remote_setpoint else spec.outer_loops.get(name)
            live.programs = [program.name for table, program in built if not table.objection(program, spec, name)]
        self.loops = loops | self.loops
        self.timing = {link.line: self.timing.get(link.line) or Timing() for link in spec.links.values()}

    def keep_only(self, names: Collection[str]) -> None:
        for name in self.loops.keys() - names:
            self.alarms.drop(name)
        self.loops = {name: self.loops[name] for name in names}

    def situation(self) -> object:
        """Equal to an earlier one unless a loop or a link has changed its state, which always makes an event."""
        return [loop.status for loop in self.loops.values()], [link.up for link in self.links.values()]

    def as_dict(self) -> dict[str, Any]:
        return {
            "loops": [loop.as_dict() for loop in self.loops.values()],
            "alarms": [vars(entry) for entry in self.alarms.entries()],
            "links": [_link(name, link) for name, link in self.links.items()],
            "timing": [
                {
                    "line": line,
                    "scans": timing.scans,
                    "overruns": timing.overruns,
                    "lateness": timing.lateness.summary(),
                    "scan_time": timing.scan_time.summary(),
                }
                for line, timing in self.timing.items()
            ],
        }


def _program(program: Program, progress: Progress, pv: float, unit: str) -> dict[str, Any]:
    ahead, index = outline(program, progress, pv), max(progress.segment, 0)
    return {
        "name": program.name,
        "state": progress.phase,
        "segment": index + 1,
        "segments": len(program.segments),
        "doing": segment_words(program.segments[index], unit),
        "starts_in": progress.starts_in,
        "time_left": ahead[-1][0],
        "ahead": ahead,
    }


def _link(name: str, link: LinkStatus) -> dict[str, Any]:
    fault, detail = brief(link.fault) if link.fault else ("", None)
    return {"name": name, "up": link.up, "fault": fault, "detail": detail, "errors": link.errors}


def _initial(loop: LoopSpec) -> LoopStatus:
    state, mode = State.TRIPPED if loop.trip else State.WAITING, loop.mode if loop.gains else Mode.MANUAL
    setpoint = math.nan if loop.setpoint is None else loop.setpoint
    return LoopStatus(
        state,
        mode,
        setpoint,
        loop.gains,
        loop.trip,
        loop.safe,
        parameters=loop.parameters,
        switched_off=loop.switched_off,
    )
