"""Gains that suit every plant that a record cannot rule out, and not only the likeliest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.frequency import Band, Path
from loopwright.tuning.analysis.margins import is_stable, margins
from loopwright.tuning.design.from_model import Design
from loopwright.tuning.models.plant import Conditions, Model
from loopwright.tuning.rules.ms_boundary import Boundary
from loopwright.tuning.rules.robust import OVERSHOOT

LEEWAY = 1.1  # times the Ms asked for, on a plant two standard errors away
ROUNDS = 4  # each adds the plant that fares worst to those that the gains must suit
HEADWAY = 1.1  # a longer ti allows a slightly higher kp at the same Ms
MOST_OVERSHOOT = 0.047  # at b = 0; the choice of b adds up to 0.002, which keeps it under the 5 % that is promised
OVERSHOOT_PRICE = 30.0  # shares of the IAE for a share of overshoot: far more than giving one up ever gains
NOISE_POINTS = 64  # frequencies over which the noise is summed during the search


class PlausiblePlants:
    """The plausible plants, each ready to have many controllers tried on it."""

    def __init__(self, model: Model, plausible: Sequence[Model], conditions: Conditions) -> None:
        paths = [Path(m.delayed(conditions.delay), conditions.dt, conditions.pv_filter) for m in (model, *plausible)]
        w = paths[0].grid()
        w = np.append(w[:-1:3], w[-1])
        self._bands = [Band(path, w) for path in paths]

    def worst(self, gains: Gains) -> tuple[float, Path]:
        """The highest Ms of these gains, and the plant that has it."""
        return max(((_peak(band, gains), band.path) for band in self._bands), key=lambda pair: pair[0])


def _peak(band: Band, gains: Gains) -> float:
    magnitude, phase = band.open_loop(gains)
    if not is_stable(band.path, magnitude, phase, gains):
        return math.inf
    return float(1 / np.abs(1 + magnitude * np.exp(1j * phase)).min())


class _JointBoundary(Boundary):
    """A boundary whose controllers must also lie within `others`, and have a kp of at most `most(ti, td)`."""

    def __init__(self, path: Path, ms: float, most: Callable[[float, float], float]) -> None:
        super().__init__(path, ms)
        self.others: list[Boundary] = []
        self._most = most

    def largest_gain(self, ti: float, td: float = 0.0) -> Gains | None:
        found = [super().largest_gain(ti, td), *(other.largest_gain(ti, td) for other in self.others)]
        sizes = [abs(gains.kp) for gains in found if gains]
        if len(sizes) < len(found):
            return None
        gains = Gains(self.path.sign * min(*sizes, self._most(ti, td)), ti, td)
        # On a plant that nearly integrates, too little gain is as bad as too much.
        return gains if all(_peak(one._band, gains) < 1.002 * one.ms for one in (self, *self.others)) else None


def eased(design: Design, plants: PlausiblePlants, ms: float, most_noise: float = math.inf) -> Design:
    """The robust rule's design, eased where it has to be.

    That is where a plausible plant would exceed the leeway, the output would be too noisy, or a setpoint step would
    overshoot whatever its weight.
    """
    conditions, gains = design.conditions, design.gains
    path = Path(design.model.delayed(conditions.delay), conditions.dt, conditions.pv_filter)
    noisy = output_noise(design) > most_noise
    wanting = noisy or Boundary(path, ms).least_overshoot(gains) > MOST_OVERSHOOT
    if not wanting and plants.worst(gains)[0] <= LEEWAY * ms:
        return design
    band = Band(path, (np.arange(NOISE_POINTS) + 0.5) * math.pi / NOISE_POINTS / (conditions.dt or 1.0))

    def most(ti: float, td: float) -> float:
        """Hardly more than the rule gave, since it may have held back for reasons of its own."""
        shaking = conditions.noise * math.sqrt(np.mean(np.abs(band.controller(Gains(1.0, ti, td)) * band.filter) ** 2))
        return min(HEADWAY * abs(design.gains.kp), most_noise / shaking if noisy else math.inf)

    def cost(gains: Gains) -> float:
        excess = max(boundary.least_overshoot(gains) - MOST_OVERSHOOT, 0.0)
        return boundary.load_iae(gains) * (1 + OVERSHOOT_PRICE * excess)

    boundary = _JointBoundary(path, ms, most)
    for _ in range(ROUNDS):
        worst, plant = plants.worst(gains)
        if worst > 1.01 * LEEWAY * ms:
            boundary.others.append(Boundary(plant, LEEWAY * ms))
        elif gains is not design.gains or not wanting:
            break
        try:
            gains = boundary.minimise(cost, derivative=design.gains.td > 0)
        except TuningError:
            break
    gains = boundary.weighted(gains, OVERSHOOT)
    notes = ("the gains are held back by the PV's noise; a filter on the PV would allow more",) * noisy
    found = margins(path.model, gains, conditions.dt, pv_filter=conditions.pv_filter)
    return replace(design, gains=gains, margins=found, warnings=design.warnings + notes)


def output_noise(design: Design) -> float:
    """The standard deviation of the output of a sampled loop, from white noise on its PV."""
    conditions = design.conditions
    path = Path(design.model.delayed(conditions.delay), conditions.dt, conditions.pv_filter)
    band = Band(path, path.grid())
    controller = band.controller(design.gains) * band.filter
    power = np.abs(controller / (1 + controller * band.plant)) ** 2
    return conditions.noise * math.sqrt(float((power[1:] + power[:-1]) @ np.diff(band.w)) / 2 / band.w[-1])
