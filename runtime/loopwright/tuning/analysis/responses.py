"""Responses in time: of a plant alone, and of the loop that `PID` closes round it within the actuator's limits."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from loopwright.control.gains import Gains
from loopwright.control.pid import PID
from loopwright.tuning.analysis.frequency import Path, filter_share
from loopwright.tuning.analysis.margins import gain_crossovers, open_loop
from loopwright.tuning.models.plant import Conditions, Floats, Model
from loopwright.tuning.models.zero_order_hold import HeldModel

BAND = 0.05  # rise and settling are counted to within this share of the step
STEPS_PER_RADIAN = 50  # of the loop's crossover: keeps the indices within 1 % of the continuous loop's
MAX_STEPS = 40_000  # about 0.1 s of computing
QUIET = 2e-4  # the run ends once the error has stayed below this share of its peak for a stretch


@dataclass(frozen=True)
class Indices:
    """How well a step was followed, or a load rejected. Times count from the step; one never reached is infinite."""

    iae: float
    itae: float
    ise: float
    itse: float
    total_variation: float  # the sum of the output's moves
    peak: float  # the PV's furthest move from where it started
    overshoot: float  # past the setpoint, as a share of the step; after a load, as a share of `peak`
    rise_time: float  # until 95 % of the step; after a load, until `peak`
    settling_time: float  # until the error stays within 5 % of the step; after a load, of `peak`
    peak_output: float  # the output's furthest move from where it started

    def as_dict(self) -> dict[str, float]:
        return asdict(self)


@dataclass(frozen=True, eq=False)
class Response:
    """A step at time 0. `pv` and `output` are changes from the operating point."""

    time: Floats
    pv: Floats
    output: Floats
    setpoint: float
    open_ended: bool  # it was to run until settled, so if it did not settle its integrals have no value

    def indices(self) -> Indices:
        time, error = self.time, abs(self.setpoint - self.pv)
        furthest = int(abs(self.pv).argmax())
        size = self.setpoint or float(self.pv[furthest]) or 1.0
        share = self.pv / size
        iae, itae, ise, itse = (
            float(np.sum((f[1:] + f[:-1]) * np.diff(time)) / 2)
            for f in (error, time * error, error**2, time * error**2)
        )
        risen, outside = np.flatnonzero(share >= 1 - BAND), np.flatnonzero(error > BAND * abs(size))
        rise_time = self._passing(share, risen[0] - 1, 1 - BAND) if len(risen) else math.inf
        settling_time = self._passing(error, outside[-1], BAND * abs(size)) if len(outside) else 0.0
        if self.open_ended and settling_time == math.inf:
            iae = itae = ise = itse = math.inf
        return Indices(
            iae, itae, ise, itse,
            total_variation=float(abs(np.diff(self.output, prepend=0.0)).sum()),
            peak=float(abs(self.pv[furthest])),
            overshoot=max(0.0, float(share.max() - 1 if self.setpoint else -share[furthest:].min())),
            rise_time=rise_time if self.setpoint else float(time[furthest]),
            settling_time=settling_time,
            peak_output=float(abs(self.output).max()),
        )  # fmt: skip

    def _passing(self, values: Floats, i: int, level: float) -> float:
        """When `values` passes `level` between samples i and i + 1."""
        if i + 1 == len(values):
            return math.inf
        share = (level - values[i]) / (values[i + 1] - values[i])
        return float(self.time[i] + share * (self.time[i + 1] - self.time[i]))


def loop_response(
    model: Model,
    gains: Gains,
    conditions: Conditions | None = None,
    *,
    setpoint: float = 0.0,
    load: float = 0.0,
    horizon: float | None = None,
) -> Response:
    """From rest, a step of the `setpoint` or of a `load` at the plant's input; for `horizon` seconds, or until settled.

    The output is limited when `conditions` holds both the limits and the operating point. A continuous controller, or
    one sampled much faster than its loop moves, is run at a coarser step with the dead time shortened to make up.
    """
    conditions = conditions or Conditions()
    model = model.delayed(conditions.delay)
    dt, stretch = _pace(model, gains, conditions, horizon)
    made_up = min(model.delay, (dt - (conditions.dt or 0.0)) / 2)
    plant = HeldModel.of(model.delayed(-made_up), dt)
    pid = PID(gains, dt, conditions.travel or (-math.inf, math.inf), output=0.0)
    pid.step(0.0, 0.0)

    advance, state = _stepper(plant)
    share, filtered, pv = filter_share(dt, conditions.pv_filter), 0.0, 0.0
    pvs: list[float] = []
    outputs: list[float] = []
    steps = min(MAX_STEPS, round(horizon / dt) + 1) if horizon else MAX_STEPS
    check = max(20, round(stretch / dt))
    for k in range(steps):
        filtered += share * (pv - filtered)
        pvs.append(pv)
        outputs.append(pid.step(setpoint, filtered))
        state[-1] = state[-2]
        state[-2] = outputs[k - plant.whole] + load if k >= plant.whole else 0.0
        pv, *state[:-2] = advance.dot(state).tolist()
        if k % check == 0 and k > plant.whole + check and not horizon and _is_over(pvs, setpoint, check):
            break
    time: Floats = np.arange(len(pvs), dtype=np.float64) * dt
    time[1:] += made_up  # the hold delays what the controller does, but not the step itself, which came early
    return Response(time, np.array(pvs), np.array(outputs), setpoint, open_ended=not horizon)


def plant_response(model: Model, dt: float, steps: int) -> Floats:
    """The plant's unit step response at 0, dt, 2 dt and so on."""
    plant = HeldModel.of(model, dt)
    advance, state = _stepper(plant)
    pv = np.zeros(steps)
    for k in range(plant.whole + 1, steps):
        state[-2:] = 1.0, state[-2]
        pv[k], *state[:-2] = advance.dot(state).tolist()
    return pv


def _stepper(plant: HeldModel) -> tuple[Floats, Floats]:
    """The matrix that takes (x, newer input, older input) to (next PV, next x), and that vector at rest."""
    rows = np.column_stack([np.eye(len(plant.c)) + plant.change, plant.newer, plant.older])
    pv_row = plant.c @ rows
    pv_row[-2] += plant.through
    return np.vstack([pv_row, rows]), np.zeros(rows.shape[1])


def _pace(model: Model, gains: Gains, conditions: Conditions, horizon: float | None) -> tuple[float, float]:
    """The step to simulate with, and a stretch of time that spans any slow swing of the loop."""
    w, magnitude, phase = open_loop(Path(model, conditions.dt, conditions.pv_filter), gains)
    crossovers, _ = gain_crossovers(w, magnitude, phase)
    lags = 1 / abs(model.poles)
    slow = 1 / crossovers[0] if len(crossovers) else model.delay + lags.sum() or conditions.dt or 1.0
    fast = min(1 / crossovers[-1] if len(crossovers) else slow, 2 * (model.delay + lags.sum()) or math.inf)
    fine = fast / STEPS_PER_RADIAN
    if model.delay < fine / 2:  # too little dead time to make up for the hold
        fine /= 5
    if gains.td:  # the backward difference lengthens the derivative's filter by half a step
        fine = min(fine, max(gains.td / gains.n / 8, fine / 8))
    span = horizon or 10 * (slow + model.delay + (gains.ti if gains.ki else 0.0))
    dt = max(fine, min(span / MAX_STEPS * 1.001, fast / 5))
    return max(dt, conditions.dt or 0.0), float(2 * math.pi * slow)


def _is_over(pvs: list[float], setpoint: float, stretch: int) -> bool:
    error = abs(np.array(pvs) - setpoint)
    return bool(error[-stretch:].max() <= QUIET * error.max() or not error[-1] < 1e100)
