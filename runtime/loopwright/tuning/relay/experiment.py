"""The relay test as the scan sees it: a PV in and an output out, until it is done."""

import math
from array import array
from collections.abc import Callable
from enum import StrEnum
from functools import partial

from loopwright.errors import TuningError
from loopwright.tuning.relay.approach import Approach, Arrival
from loopwright.tuning.relay.bounds import checked_bounds
from loopwright.tuning.relay.cycles import Cycles
from loopwright.tuning.relay.probe import RESTLESS, Answer, Probe
from loopwright.tuning.relay.record import Record
from loopwright.tuning.relay.schedule import FEWEST_LEGS, Schedule
from loopwright.tuning.relay.settling import Settling, was_moving
from loopwright.tuning.relay.signals import Sensor, Series

LISTEN = 8  # readings before the first move; the noise goes on being measured after it
ABSURD = 1e30  # beyond any PV in any unit; some devices send a float's largest value for a fault
LONGEST_GAP = (10, 1.0)  # a gap in the readings may last this many samples or seconds, whichever is longer


class Phase(StrEnum):
    LISTENING = "measuring noise"
    PROBING = "probing"
    SETTLING = "waiting for the PV to rest"
    APPROACHING = "approaching the setpoint"
    CYCLING = "relay cycles"
    FINISHED = "finished"
    FAILED = "failed"


PROGRESS = {
    Phase.PROBING: 0.05,
    Phase.SETTLING: 0.05,
    Phase.APPROACHING: 0.15,
    Phase.CYCLING: 0.35,
}  # as each phase begins


class RelayTest:
    """Moves a loop's output so that the record shows its dynamics, keeping the PV within `pv_limits`.

    `output` is the one applied now. The test never moves further from it than `amplitude`; with None it may use all of
    `output_limits`. It takes place around the present PV, or at `setpoint`, and ends within `timeout` seconds.
    """

    def __init__(
        self,
        dt: float,
        output: float,
        amplitude: float | None = None,
        output_limits: tuple[float, float] = (-math.inf, math.inf),
        pv_limits: tuple[float, float] = (-math.inf, math.inf),
        setpoint: float | None = None,
        timeout: float | None = None,
    ) -> None:
        self._bounds = checked_bounds(dt, output, amplitude, output_limits, pv_limits, setpoint, timeout)
        self._begin()
        self._output = self._bounds.output
        self._waited = 0  # samples that went by before the PV was at rest; they are not in the record
        self._schedule: Schedule | None = None
        self._gap = 0
        self._progress = 0.0
        self._failure: str | None = None

    @property
    def phase(self) -> Phase:
        return self._phase

    @property
    def done(self) -> bool:
        return self._phase is Phase.FINISHED or self._phase is Phase.FAILED

    @property
    def failure(self) -> str | None:
        """The cause and the remedy, if the test failed."""
        return self._failure

    @property
    def progress(self) -> float:
        """An estimate from 0 to 1 that never falls."""
        return self._progress

    @property
    def output_range(self) -> tuple[float, float]:
        """The lowest and the highest output that the test may apply."""
        return self._bounds.low, self._bounds.high

    @property
    def timeout(self) -> float:
        """The seconds after which the test ends, whatever happens."""
        return self._bounds.deadline * self._bounds.dt

    def step(self, pv: float, applied: float | None = None) -> float:
        """Take one sample and return the output; once the test is done, that is the starting output.

        Pass NaN for a bad reading and for each missed sample. `applied` is the output really held over the last sample,
        where that differs from the one returned.
        """
        if self.done:
            return self._bounds.output
        if applied is not None and self._raw_output and math.isfinite(applied):
            self._raw_output[-1] = applied
        good = abs(pv) < ABSURD
        self._raw_pv.append(pv if good else math.nan)
        try:
            if good:
                self._take(float(pv))
            else:
                self._miss()
            if self._waited + len(self._raw_pv) >= self._bounds.deadline and not self.done:
                self._time_out()
        except TuningError as error:
            self.abort(str(error))
        except ArithmeticError:  # the scan must go on, whatever a broken sensor has sent
            self.abort("the readings make no sense as an answer to the output. Check the sensor, then tune again.")
        self._output = self._bounds.output if self.done else self._bounds.clamp(self._output)
        self._raw_output.append(self._output)
        while len(self._outputs) < len(self._pv):
            self._outputs.append(self._output)
        return self._output

    def abort(self, cause: str = "the test was aborted. Start it again when the process is ready.") -> None:
        """End the test as failed, unless it is done already."""
        if not self.done:
            self._phase, self._failure = Phase.FAILED, cause

    def record(self) -> Record:
        """All the samples so far."""
        bounds = self._bounds
        legs = self._schedule.cycles.legs if self._schedule and bounds.setpoint is not None else []
        arrival = legs[0].start + len(self._raw_pv) - len(self._pv) if legs else 0
        output, pv = tuple(self._raw_output), tuple(self._raw_pv)
        return Record(
            bounds.dt, output, pv, bounds.output, bounds.output_limits, bounds.setpoint, self._failure, arrival
        )

    def _begin(self) -> None:
        low, high = self._bounds.pv_limits
        self._raw_pv, self._raw_output = array("d"), array("d")
        self._pv, self._outputs = Sensor(coarsest=0.03 * (high - low)), Series()
        self._stage: Callable[[], float] = self._listen
        self._phase = Phase.LISTENING

    def _take(self, pv: float) -> None:
        self._gap = 0
        self._pv.read(pv)
        low, high = self._bounds.pv_limits
        if self._pv.latest < low or self._pv.latest > high:
            raise TuningError(self._outside(low, high))
        self._output = self._stage()

    def _listen(self) -> float:
        if len(self._pv) < LISTEN:
            return self._bounds.output
        return self._enter(Phase.PROBING, partial(self._probe, Probe(self._bounds, self._pv)))

    def _probe(self, probe: Probe) -> float:
        output, answer, bounds = probe.step(), probe.answer, self._bounds
        if answer is None:
            return output
        if not self._waited and was_moving(self._pv, answer, LISTEN, bounds.coasts):
            return self._enter(Phase.SETTLING, partial(self._settle, Settling(self._pv, answer)))
        self._pv.calm = False
        if not bounds.coasts:
            return self._start_cycles(answer, None)
        approach = Approach(bounds, self._pv, self._outputs, answer)
        phase = Phase.PROBING if bounds.setpoint is None else Phase.APPROACHING
        return self._enter(phase, partial(self._approach, approach, answer))

    def _settle(self, settling: Settling) -> float:
        if settling.at_rest():
            self._waited, latest = len(self._raw_pv) - 1, self._raw_pv[-1]
            self._begin()
            self._raw_pv.append(latest)
            self._pv.read(latest)
        return self._bounds.output

    def _approach(self, approach: Approach, answer: Answer) -> float:
        output, setpoint = approach.step(), self._bounds.setpoint
        if setpoint is not None:
            covered = (self._pv.latest - answer.origin) / (setpoint - answer.origin or math.inf)
            self._advance(PROGRESS[Phase.APPROACHING], PROGRESS[Phase.CYCLING], covered)
        return self._start_cycles(answer, approach.arrival) if approach.arrival else output

    def _start_cycles(self, answer: Answer, arrival: Arrival | None) -> float:
        far = self._bounds.setpoint is not None
        self._schedule = Schedule(
            Cycles(self._bounds, self._pv, self._outputs, answer, arrival), self._pv, self._outputs, far
        )
        return self._enter(Phase.CYCLING, partial(self._cycle, self._schedule))

    def _cycle(self, schedule: Schedule) -> float:
        output = schedule.step()
        self._advance(PROGRESS[Phase.CYCLING], 1.0, schedule.share)
        if schedule.share >= 1:
            self._phase = Phase.FINISHED
        return output

    def _enter(self, phase: Phase, stage: Callable[[], float]) -> float:
        self._phase, self._stage, self._progress = phase, stage, max(self._progress, PROGRESS[phase])
        return stage()

    def _advance(self, start: float, end: float, share: float) -> None:
        self._progress = max(self._progress, min(start + (end - start) * share, end))

    def _miss(self) -> None:
        self._gap += 1
        self._pv.miss()
        if self._gap > max(LONGEST_GAP[0], LONGEST_GAP[1] / self._bounds.dt):
            raise TuningError(
                f"there was no good reading of the PV for {self._gap * self._bounds.dt:.3g} s. "
                "Check the sensor and the link to it, then tune again."
            )

    def _time_out(self) -> None:
        legs = len(self._schedule.cycles.legs) if self._schedule else 0
        if legs >= FEWEST_LEGS:  # further ones only sharpen the model, and the fit judges what there is
            self._phase, self._progress = Phase.FINISHED, 1.0
            return
        if self._phase is Phase.SETTLING:
            raise TuningError(f"the test timed out at {self.timeout:g} s, with the PV still moving. {RESTLESS}")
        doing = {
            Phase.APPROACHING: f"with the PV at {self._pv.latest:.4g}, short of the setpoint",
            Phase.CYCLING: f"after {legs} of {FEWEST_LEGS} half cycles",
        }.get(self._phase, "before the PV had answered")
        raise TuningError(f"the test timed out at {self.timeout:g} s, {doing}. Raise tune.timeout or tune.amplitude.")

    def _outside(self, low: float, high: float) -> str:
        where = f"{self._pv.latest:.4g}, outside its limits of {low:g} to {high:g}"
        if self._phase is Phase.LISTENING:
            return f"the PV is {where}. Bring it inside them first, or widen the limits."
        if self._phase is Phase.SETTLING:
            return f"the PV drifted to {where}, with the output where it was found. {RESTLESS}"
        return f"the PV reached {where}. Lower tune.amplitude, or tune further from that limit."
