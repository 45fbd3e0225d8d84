"""Gains for a process with a periodic disturbance, such as a building under the daily swing of the weather."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from loopwright.tuning.analysis.frequency import Band, Path
from loopwright.tuning.design.from_model import Design
from loopwright.tuning.design.wording import figure

TOLERATED = 1.2  # a loop that makes a disturbance larger by more than this seems to oscillate
STIFFER = (1.7, 1.8, 1.9, 2.0)  # the values of Ms that may be tried, to move the loop's peak past the disturbance


def against_swing(design: Design, period: float, stiffer: Iterable[Design]) -> Design:
    """The design, or the first of the `stiffer` ones that does not make the swing worse where it would."""
    if (times := _amplification(design, period)) <= TOLERATED:
        return design
    seen = f"the PV swings by itself every {figure(period, 3)} s"
    if other := next((other for other in stiffer if _amplification(other, period) <= TOLERATED), None):
        note = (
            f"{seen}, and an Ms of {design.margins.ms:.2g} would make that {times:.2g} times larger. "
            f"The gains are for an Ms of {other.margins.ms:.2g} instead; set tune.ms to choose it yourself"
        )
        return replace(other, warnings=(*other.warnings, note))
    note = f"{seen}, and these gains will make that {times:.2g} times larger. Remove its cause, or feed it forward"
    return replace(design, warnings=(*design.warnings, note))


def _amplification(design: Design, period: float) -> float:
    """How many times larger the loop makes a swing of the PV with this period: the sensitivity there."""
    given = design.conditions
    band = Band(Path(design.model.delayed(given.delay), given.dt, given.pv_filter), np.array([2 * math.pi / period]))
    return float(1 / abs(1 + band.plant * band.filter * band.controller(design.gains))[0])
