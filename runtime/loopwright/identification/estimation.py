"""The fits to a recording, and what follows from them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from loopwright.errors import InputError, TuningError
from loopwright.identification.sampling import Samples
from loopwright.recordings.numbers import Floats
from loopwright.tuning.analysis.reductions import to_foptd
from loopwright.tuning.analysis.responses import plant_response
from loopwright.tuning.fit import Fit, fit
from loopwright.tuning.models.plant import FOPTD, Model
from loopwright.tuning.verdict import SIGN_EVIDENCE

_GOOD = 0.8  # of `Estimation.explained`
_DOUBTED_EVIDENCE = 20.0  # below that, four times the usual: disturbances alone can reach the usual
LAGS_TO_SETTLE = 6  # times the lag and the delay: a response this long has shown its gain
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
    def before(self) -> float:
        """The output before the first sample, as the fit takes it."""
        return float(self.samples.output[0]) if self.rested_at is None else self.rested_at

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
        settling = LAGS_TO_SETTLE * min(simple.lag + simple.delay for simple in (reduced, self.fit.foptd))
        span = max(settling, LAGS_TO_SETTLE * self.samples.dt)
        if np.count_nonzero(np.diff(self.samples.output)) <= 2:  # past the end of a step test, neither model is known
            span = min(span, self.samples.dt * len(self.samples.pv))
        # Without the dead time that stands for the other lags, a rule would see no limit to the gain.
        rivals = [reduced, *(simple for simple in (plain, self.fit.foptd) if 2 * simple.delay > reduced.delay)]
        distances = {simple: distance(simple.model, model, span) for simple in rivals}
        return plain if distances.get(plain, np.inf) < _AGREEMENT else min(rivals, key=distances.__getitem__)


def distance(model: Model, reference: Model, span: float) -> float:
    """Between the first `span` seconds of two step responses, relative to the size of the reference's."""
    expected = step_response(reference, span)
    return float(np.linalg.norm(step_response(model, span) - expected) / (np.linalg.norm(expected) or np.nan))


def step_response(model: Model, span: float) -> Floats:
    return plant_response(model, span / (_CURVE_POINTS - 1), _CURVE_POINTS)


def estimation(samples: Samples, before: float, at_rest: bool | None = None) -> Estimation:
    attempt = partial(fit, samples.dt, samples.output, samples.pv, before=before, at_rest=at_rest)
    try:
        return Estimation(samples, attempt(), attempt(foptd_only=True, wander=False), before if at_rest else None)
    except (InputError, np.linalg.LinAlgError) as error:  # a gain of exactly 0, or nothing left to solve for
        raise TuningError("not enough excitation: no model fits, for the PV shows no response to the output") from error
