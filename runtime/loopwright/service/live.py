"""The latest that the control process has reported, with its times moved to the wall clock."""

import math
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any

from loopwright.engine.messages import LinkStatus, LoopStatus, Sample, State
from loopwright.engine.spec import LoopSpec, Mode, Spec
from loopwright.engine.timing import Timing
from loopwright.tuning.record import Record

RECENT_SAMPLES = 200_000  # for all loops together: about 40 MB
RECENT_PER_LOOP = 6000


@dataclass
class LiveLoop:
    spec: LoopSpec
    status: LoopStatus
    recent: deque[Sample]  # every scan
    stored_at: float = -math.inf  # on the monotonic clock
    progress: tuple[str, float] | None = None  # the phase and progress of a relay test
    record: Record | None = None  # of the latest relay test, once it has ended
    follows: str | None = None  # what gives the setpoint, if an operator does not

    def as_dict(self) -> dict[str, Any]:
        spec, status = self.spec, self.status
        _, time, pv, working_setpoint, output = self.recent[-1] if self.recent else ("", *[math.nan] * 4)
        progress = self.progress if status.state is State.TUNING else None
        return {
            "name": spec.name,
            "state": status.state,
            "mode": status.mode,
            "time": time,
            "pv": pv,
            "setpoint": working_setpoint if math.isnan(status.setpoint) or self.follows else status.setpoint,
            "working_setpoint": working_setpoint,
            "output": output,
            "unit": spec.unit,
            "output_unit": spec.output_unit,
            "pv_limits": spec.pv_limits,
            "output_limits": spec.output_limits,
            "safe": "hold" if spec.safe is None else spec.safe,
            "sample_time": spec.dt,
            "gains": status.gains and vars(status.gains),
            "trip": status.trip and vars(status.trip),
            "tune": progress and {"phase": progress[0], "progress": progress[1]},
            "inner": spec.output if isinstance(spec.output, str) else None,
            "setpoint_from": self.follows,
            "mode_from": "remote_mode" if spec.remote_mode else None,
        }


class Live:
    def __init__(self, spec: Spec) -> None:
        depth = min(RECENT_SAMPLES // len(spec.loops), RECENT_PER_LOOP)
        self.loops = {name: LiveLoop(loop, _initial(loop), deque(maxlen=depth)) for name, loop in spec.loops.items()}
        for name, loop in spec.loops.items():
            if loop.remote_setpoint:
                self.loops[name].follows = "remote_setpoint"
            if isinstance(loop.output, str):
                self.loops[loop.output].follows = name
        self.links: dict[str, LinkStatus] = {}
        self.timing: dict[str, Timing] = {}

    def as_dict(self) -> dict[str, Any]:
        return {
            "loops": [loop.as_dict() for loop in self.loops.values()],
            "links": [{"name": name, **asdict(link)} for name, link in self.links.items()],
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


def _initial(loop: LoopSpec) -> LoopStatus:
    state, mode = State.TRIPPED if loop.trip else State.WAITING, loop.mode if loop.gains else Mode.MANUAL
    setpoint = math.nan if loop.setpoint is None else loop.setpoint
    return LoopStatus(state, mode, setpoint, loop.gains, loop.trip, loop.safe)
