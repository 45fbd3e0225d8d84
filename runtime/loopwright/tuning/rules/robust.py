"""The default rule: the best load rejection that the asked robustness allows."""

from loopwright.errors import TuningError
from loopwright.tuning.analysis.frequency import Path
from loopwright.tuning.models.plant import Conditions, Model
from loopwright.tuning.rules.advice import Advice
from loopwright.tuning.rules.ms_boundary import Boundary

OVERSHOOT = 0.045  # leaves a little room under the 5 % that is promised
ASSUMED_DELAY_SHARE = 0.02  # of the lag: holds the loop gain near 20, where noise and hidden lags do little harm
ASSUMED_DELAY_SAMPLES = 2  # for an integrator, which has no lag to take a share of


def robust(model: Model, conditions: Conditions, *, ms: float = 1.6, form: str = "pi") -> Advice:
    """The PI or PID gains with the lowest IAE after a load step, among those with a peak sensitivity of `ms`.

    Sampling, the PV filter and the derivative's filter are part of the loop. `model` holds all of the dead time.
    The setpoint weight b is the largest that keeps the overshoot under 5 %, where any does.
    """
    warnings: tuple[str, ...] = ()
    if (assumed := _assumed_delay(model, conditions.dt)) > model.delay:
        model = model.delayed(assumed - model.delay)
        warnings = (f"the model shows next to no dead time, so the gains allow for {assumed:.3g} s of it",)
    boundary = Boundary(Path(model, conditions.dt, conditions.pv_filter), ms)
    gains = boundary.minimise(boundary.load_iae, derivative=form == "pid")
    return Advice(boundary.weighted(gains, OVERSHOOT), warnings)


def _assumed_delay(model: Model, dt: float | None) -> float:
    """The dead time to design for when nothing in the model itself would limit the gain, else 0."""
    if model.delay > (dt or 0.0) or len(model.den) - len(model.num) > 1 or any(model.zeros.real > 0):
        return 0.0
    if len(model.poles):
        return max(ASSUMED_DELAY_SHARE / float(min(abs(model.poles))), (dt or 0.0) / 2)
    if dt is None:
        raise TuningError("with neither lag nor dead time, only sampling limits the gain: give the sample time (--dt)")
    return ASSUMED_DELAY_SAMPLES * dt if model.integrators else 0.0
