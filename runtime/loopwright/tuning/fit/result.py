"""What a fit found, and how sure it is."""

from dataclasses import dataclass

from loopwright.tuning.models.plant import FOPTD, Model


@dataclass(frozen=True)
class Estimate:
    """A parameter and its standard error, in the same unit."""

    name: str
    value: float
    error: float


@dataclass(frozen=True)
class Candidate:
    """A model that was tried. `evidence` is the natural logarithm of its odds against the best: 0 or less."""

    structure: str
    start: str
    model: Model
    evidence: float


@dataclass(frozen=True)
class Swing:
    """A periodic disturbance that is slow enough for a controller to act on, as it shows in the PV without one."""

    period: float
    path: tuple[float, ...]  # at every sample


@dataclass(frozen=True)
class Fit:
    """The model that explains a record best.

    `fitted` is its simulated PV at every sample, and `rmse` the error of that, spikes aside. `quality` is the share of
    the PV's variance that it explains, and `noise` the standard deviation of the sensor's noise: white or not, with its
    resolution and any ripple. `hold` is the time between new readings, or 0 if every sample has one. The model is the
    plant's alone; to a controller, a hold is further dead time.

    `foptd` is the best first-order fit. `parameters` has the best model's `gain` (`slope`, if it integrates), `lag`
    (the sum of its time constants) and `delay`. The record cannot rule out the `neighbours`, two standard errors either
    side of the model, nor the `rivals`, of other structures. `candidates` has the best first. `sign_evidence` is the
    natural logarithm of the odds against a gain of the other sign, or of none; below about 5, do not trust the sign.

    The plant would stay at `steady_pv` with `steady_output`. `dead_band` is the move of the output that the valve
    ignores, through backlash or stiction: 0 unless the record shows one. Likewise `load_time` is when a load stepped,
    and `slew_rate` the most that the actuator moves in a second. `response` is the part of `fitted` that the output
    caused.
    """

    model: Model
    foptd: FOPTD
    fitted: tuple[float, ...]
    rmse: float
    quality: float
    noise: float
    parameters: tuple[Estimate, ...]
    neighbours: tuple[Model, ...]
    rivals: tuple[Model, ...]
    candidates: tuple[Candidate, ...]
    sign_evidence: float
    steady_output: float
    steady_pv: float
    dead_band: float
    load_time: float | None
    spikes: int
    hold: float
    slew_rate: float
    swing: Swing | None
    response: tuple[float, ...]

    @property
    def plausible(self) -> tuple[Model, ...]:
        """The neighbours and rivals whose gain has the model's sign."""
        return tuple(other for other in self.neighbours + self.rivals if other.gain * self.model.gain > 0)

    def holding_output(self, pv: float) -> float:
        """The output that holds the plant at `pv`."""
        return self.steady_output + (pv - self.steady_pv) * self.model.den[-1] / self.model.num[-1]
