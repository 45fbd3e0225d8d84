"""Gains that suit every plant that a record cannot rule out, and not only the likeliest."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis import is_stable, margins
from loopwright.tuning.boundary import Boundary
from loopwright.tuning.design import Design
from loopwright.tuning.loop import Band, Path
from loopwright.tuning.models import Conditions, Model
from loopwright.tuning.rules.robust import OVERSHOOT

LEEWAY = 1.06  # times the Ms asked for, on a plant two standard errors away
ROUNDS = 4


class Doubts:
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


class _SharedBoundary(Boundary):
    """A boundary whose controllers must also lie within other ones."""

    def __init__(self, path: Path, ms: float, most: float) -> None:
        super().__init__(path, ms)
        self._most = most  # of kp: the rule may have held it back for reasons of its own
        self.others: list[Boundary] = []

    def largest_gain(self, ti: float, td: float = 0.0) -> Gains | None:
        found = [super().largest_gain(ti, td), *(other.largest_gain(ti, td) for other in self.others)]
        usable = [gains for gains in found if gains]
        if len(usable) < len(found):
            return None
        gains = min(*usable, Gains(self._most, ti, td), key=lambda gains: abs(gains.kp))
        # On a plant that nearly integrates, too little gain is as bad as too much.
        return gains if all(_peak(one._band, gains) < 1.002 * one.ms for one in (self, *self.others)) else None


def hedged(design: Design, doubts: Doubts, ms: float) -> Design:
    """The robust rule's design, eased where a plausible plant would exceed the leeway."""
    conditions, gains = design.conditions, design.gains
    model = design.model.delayed(conditions.delay)
    boundary = None
    for _ in range(ROUNDS):
        worst, path = doubts.worst(gains)
        if worst <= 1.01 * LEEWAY * ms:
            break
        boundary = boundary or _SharedBoundary(Path(model, conditions.dt, conditions.pv_filter), ms, gains.kp)
        boundary.others.append(Boundary(path, LEEWAY * ms))
        try:
            gains = boundary.minimise(boundary.load_iae, derivative=design.gains.td > 0)
        except TuningError:
            break
    if boundary is None:
        return design
    gains = boundary.weighted(gains, OVERSHOOT)
    return replace(design, gains=gains, margins=margins(model, gains, conditions.dt, pv_filter=conditions.pv_filter))
