"""What to ask of the fit.

A tune knows how its plant started and keeps its record short. A recording may begin with a step, or in the middle of a
warm-up, and may last for weeks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loopwright.errors import InputError, TuningError
from loopwright.recordings.numbers import Floats
from loopwright.recordings.reader import MIN_SAMPLES, Recording
from loopwright.recordings.sampling import Samples, busiest_stretch, even_samples, usual_interval
from loopwright.tuning.fit import Fit, fit
from loopwright.tuning.fit.estimate import MOST_POINTS
from loopwright.tuning.fit.problem import Start
from loopwright.tuning.models import FOPTD, Model
from loopwright.tuning.reductions import to_foptd
from loopwright.tuning.responses import plant_response

SIGN_EVIDENCE = 5.0  # odds of 150 to 1 for the sign of the gain; the wrong sign would drive a process to its limit
_GOOD = 0.8  # of `Estimation.explained`
_DOUBTED_EVIDENCE = 20.0  # below that; a drifting PV that ignores the output gets to about 10 by chance
_REST_MISFIT = 0.02  # of the PV's variance, beyond its noise: what a start at rest may leave unexplained
_COLD_MOVES = 4  # of the output; fewer cannot confirm a cold start
_ROUGH_AGREEMENT = 0.3  # between two step responses, where one fit only has to confirm the other
_EXACT = 1.5  # times the noise: a fit this close leaves no disturbance to mislead it
_SHORT_LEAD_IN = 0.1  # of the recording: too little before a lone step to show how the process was moving
_ZOOM = 8  # each closer look is this many times shorter, so a million rows need four fits at most
_SAMPLES_IN_DELAY = 4  # fewer than this blur the dead time, on which the gains depend most
_LAGS_IN_STRETCH = 6  # a shorter stretch would lose the gain
_AGREEMENT = 0.12  # two step responses this close, relative to their size, are the same plant to a tuning rule
_CURVE_POINTS = 200


@dataclass(frozen=True)
class Estimation:
    """`plain` is the least-squares first-order fit to the same samples, as a second opinion."""

    samples: Samples
    fit: Fit
    plain: Fit
    rested_at: float | None  # the output before the first row, if the process is taken to have been at rest

    @property
    def explained(self) -> float:
        """The share of the PV's movement, its noise aside, that the model reproduces."""
        movement = float(np.nanvar(self.samples.pv)) - self.fit.noise**2
        return 1 - (self.fit.rmse**2 - self.fit.noise**2) / movement if movement > 0 else 0.0

    @property
    def gain_by_start(self) -> dict[str, float]:
        """The plain fit's gain under each assumption about the start."""
        return {candidate.start: candidate.model.gain for candidate in reversed(self.plain.candidates)}

    @property
    def sure_of_sign(self) -> bool:
        """The odds assume a right model. One that leaves much unexplained needs more, and no help from its start."""
        if self.explained >= _GOOD:
            return self.fit.sign_evidence >= SIGN_EVIDENCE
        unanimous = all(gain * self.fit.model.gain > 0 for gain in self.gain_by_start.values())
        return self.fit.sign_evidence >= _DOUBTED_EVIDENCE and unanimous

    @cached_property
    def foptd(self) -> FOPTD:
        """The least-squares first-order fit if it is true to the best model; else whichever is truest to that."""
        model, plain = self.fit.model, self.plain.foptd
        reduced = to_foptd(model, self.samples.dt)
        if model.kind == "foptd" or (model.integrators and np.all(model.zeros.real > 0)):
            return reduced
        settling = _LAGS_IN_STRETCH * min(simple.lag + simple.delay for simple in (reduced, self.fit.foptd))
        span = min(self.samples.dt * len(self.samples.pv), max(settling, _LAGS_IN_STRETCH * self.samples.dt))
        # Without the dead time that stands for the other lags, a rule would see no limit to the gain.
        rivals = [reduced, *(simple for simple in (plain, self.fit.foptd) if 2 * simple.delay > reduced.delay)]
        distances = {simple: _distance(simple.model, model, span) for simple in rivals}
        return plain if distances.get(plain, np.inf) < _AGREEMENT else min(rivals, key=distances.__getitem__)


def _distance(model: Model, reference: Model, span: float) -> float:
    """Between the first `span` seconds of two step responses, relative to the size of the reference's."""
    expected = step_response(reference, span)
    return float(np.linalg.norm(step_response(model, span) - expected) / (np.linalg.norm(expected) or np.nan))


def step_response(model: Model, span: float) -> Floats:
    return plant_response(model, span / (_CURVE_POINTS - 1), _CURVE_POINTS)


def estimate(recording: Recording) -> Estimation:
    """Fits the whole recording, and then ever shorter stretches of it while the fit is too coarse for the process."""
    interval = usual_interval(recording)
    found = _fitted(even_samples(recording))
    while (span := float(np.ptp(recording.time))) > 2 * MOST_POINTS * interval:
        shorter = max(span / _ZOOM, (MOST_POINTS - 1) * interval)
        blurred = _output_outruns_fit(recording)
        if not blurred:
            simple = found.foptd
            lag = 0.0 if found.fit.model.integrators else simple.lag
            shorter = max(shorter, _LAGS_IN_STRETCH * (lag + simple.delay))
            sharp = simple.delay > _SAMPLES_IN_DELAY * span / MOST_POINTS
            # Searching a refused recording for a stretch that passes would find one by chance.
            if sharp or 2 * shorter > span or not found.sure_of_sign:
                break
        recording = busiest_stretch(recording, shorter)
        if len(np.unique(recording.time[~np.isnan(recording.pv)])) < MIN_SAMPLES:
            break
        try:
            closer = _fitted(even_samples(recording))
        except TuningError:
            break
        if not blurred and not (closer.sure_of_sign and closer.fit.model.gain * found.fit.model.gain > 0):
            break
        found = closer
    return found


def _output_outruns_fit(recording: Recording) -> bool:
    """Whether the output changes as much from one of the fit's points to the next as it does at all."""
    stride = max(1, len(recording.time) // MOST_POINTS)
    return bool(np.var(recording.output[stride:] - recording.output[:-stride]) > np.var(recording.output) / 2)


def _fitted(samples: Samples) -> Estimation:
    """A start at rest is assumed only where the recording could not show the gain without it."""
    first = float(samples.output[0])
    # Left unknown, a step just before row 1 with a long dead time could take the place of a real move.
    before = first if samples.before is None else samples.before
    moves = np.flatnonzero(np.diff(samples.output, prepend=before))
    # A move between two instants shows in both.
    lone_early_step = moves.size and moves[-1] - moves[0] <= 1 and moves[0] < _SHORT_LEAD_IN * len(samples.pv)
    if before != first or lone_early_step:
        rest = _fit(samples, before, at_rest=True)
        if _explains(rest, samples) or moves[-1] <= 1:
            return _estimation(samples, rest, before, at_rest=True)
    free = _fit(samples, before)
    if samples.before is not None or free.candidates[0].start == Start.REST.value:
        return _estimation(samples, free, before)
    if first != 0 and (cold := _cold_start(samples, free, moves)):
        return _estimation(samples, cold, 0.0, at_rest=True)
    # For one dead time the PV still answers outputs that were not recorded.
    loose = _fit(samples, None)
    early = 2 * (free.foptd.delay + min(free.foptd.lag, samples.dt * len(samples.pv) / _LAGS_IN_STRETCH))
    if loose.sign_evidence >= SIGN_EVIDENCE and _distance(loose.model, free.model, early) < _ROUGH_AGREEMENT:
        return _estimation(samples, loose, None)
    return _estimation(samples, free, before)


def _cold_start(samples: Samples, free: Fit, moves: NDArray[np.intp]) -> Fit | None:
    """The fit from rest at an output of 0, if the recording bears that out and has need of it.

    Logging often starts with the heater. If no output is then held until the PV settles, the later moves show the
    slope, and the least disturbance hides the gain.
    """
    if moves.size < _COLD_MOVES or free.rmse < _EXACT * free.noise or free.sign_evidence < SIGN_EVIDENCE:
        return None
    cold = _fit(samples, 0.0, at_rest=True)
    hold = samples.dt * np.diff(moves, append=len(samples.pv)).max()
    needed = hold < cold.foptd.lag + cold.foptd.delay
    return (
        cold
        if needed and _explains(cold, samples) and _distance(free.model, cold.model, hold) < _ROUGH_AGREEMENT
        else None
    )


def _estimation(samples: Samples, found: Fit, before: float | None, at_rest: bool | None = None) -> Estimation:
    return Estimation(samples, found, _fit(samples, before, at_rest, plain=True), before if at_rest else None)


def _fit(samples: Samples, before: float | None, at_rest: bool | None = None, plain: bool = False) -> Fit:
    try:
        return fit(
            samples.dt, samples.output, samples.pv, before=before, at_rest=at_rest, foptd_only=plain, wander=not plain
        )
    except (InputError, np.linalg.LinAlgError) as error:  # a gain of exactly 0, or nothing left to solve for
        raise TuningError("no model fits: the PV shows no response to the output") from error


def _explains(found: Fit, samples: Samples) -> bool:
    return bool(found.rmse**2 - found.noise**2 < _REST_MISFIT * np.nanvar(samples.pv))
