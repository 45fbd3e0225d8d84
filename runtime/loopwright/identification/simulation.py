"""A model's PV over every sample of a recording, with no disturbance to lean on.

This shares no code with the fit, which it is there to check.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from loopwright.identification.sampling import Samples
from loopwright.recordings.numbers import Floats
from loopwright.tuning.models.plant import Model

_APART = 1e-4  # equal poles are moved apart by this share, so that each has a partial fraction of its own
_DIED_OUT = -30.0  # an exponent


class Start(Enum):
    REST = "at rest"
    MOVING = "moving"
    DRIFTING = "drifting"


@dataclass(frozen=True, eq=False)
class Simulation:
    model: Model
    pv: Floats
    error: float  # the mean square


def known_start(samples: Samples) -> Start:
    """A step at the first sample shows the plant only if that was at rest."""
    return Start.REST if samples.moves[0] else Start.MOVING


def simulate(model: Model, samples: Samples, start: Start) -> Simulation:
    """Only the level, and the initial state unless the start is at rest, are chosen to suit the readings."""
    poles = np.append(model.poles, np.zeros(model.integrators)) * samples.dt
    poles *= 1 + _APART * np.arange(len(poles))
    pv, delay = np.zeros(len(samples.pv)), model.delay / samples.dt
    for index, pole in enumerate(poles):
        gaps = (pole - np.delete(poles, index)) / samples.dt
        residue = np.polyval(model.num, pole / samples.dt) / model.den[0] / np.prod(gaps) * samples.dt
        pv += (residue * lagged(samples.moves, pole if pole.imag else pole.real, delay)).real
    rows = np.flatnonzero(~np.isnan(samples.pv))
    terms = start_terms(np.arange(len(pv)), poles, delay, start)
    pv += weights(terms[:, rows], (samples.pv - pv)[rows]) @ terms
    return Simulation(model, pv, float(np.nanmean((samples.pv - pv) ** 2)))


def lagged(output: Floats, pole: complex, delay: float) -> Floats:
    """The exact response of e^(-delay s) / (s - pole) to an output that is held between samples, which count time."""
    whole = int(delay)
    late, full = (np.expm1(pole * span) / pole if pole else span for span in (1 - delay + whole, 1.0))
    response = lfilter([0, late, full - late], [1, -np.exp(pole)], output)
    return np.append(np.zeros(whole), response)[: len(output)]


def start_terms(rows: NDArray[np.intp], poles: NDArray[np.complexfloating], delay: float, start: Start) -> Floats:
    """What the PV may do by itself at these rows."""
    terms = [np.ones(len(rows))]
    if start is not Start.REST:
        terms.append(np.maximum(delay - rows, 0.0))  # for that long the PV answers outputs that were not recorded
        for pole in poles[poles.imag >= 0]:
            decay = np.exp(np.maximum(pole.real * rows, _DIED_OUT))
            if pole.imag:
                terms += [decay * np.cos(pole.imag * rows), decay * np.sin(pole.imag * rows)]
            else:
                terms.append(decay - decay.mean() if pole else rows.astype(float))
    return np.array([*terms, rows] if start is Start.DRIFTING else terms)


def weights(terms: Floats, target: Floats) -> Floats:
    """Of the terms whose sum is nearest to the target."""
    normal = terms @ terms.T
    sizes = np.sqrt(normal.diagonal()) + 1e-100
    return np.asarray(np.linalg.lstsq(normal / np.outer(sizes, sizes), terms @ target / sizes, rcond=1e-13)[0] / sizes)
