"""The default rule: the best load rejection that the asked robustness allows."""

import math

import numpy as np

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.boundary import Boundary
from loopwright.tuning.loop import Band, Path
from loopwright.tuning.models import Conditions, Model
from loopwright.tuning.rules.advice import Advice

OVERSHOOT = 0.045  # leaves a little room under the 5 % that is promised
ASSUMED_DELAY_SHARE = 0.02  # of the lag: holds the loop gain near 20, where noise and hidden lags do little harm
ASSUMED_DELAY_SAMPLES = 2  # for an integrator, which has no lag to take a share of
NOISE_BUDGET = 0.025  # of the output's span, as a standard deviation, where no dead time limits the gain
MOST_EASINGS = 5  # the noise falls nearly in step with the assumed delay, so two are usual


def robust(model: Model, conditions: Conditions, *, ms: float = 1.6, form: str = "pi") -> Advice:
    """The PI or PID gains with the lowest IAE after a load step, among those with a peak sensitivity of `ms`.

    Sampling, the PV filter and the derivative's filter are part of the loop. `model` holds all of the dead time.
    The setpoint weight b is the largest that keeps the overshoot under 5 %, where any does.
    """
    low, high = conditions.output_limits or (-math.inf, math.inf)
    assumed = max(_assumed_delay(model, conditions.dt), model.delay)
    for _ in range(MOST_EASINGS):
        boundary = Boundary(Path(model.delayed(assumed - model.delay), conditions.dt, conditions.pv_filter), ms)
        gains = boundary.minimise(boundary.load_iae, derivative=form == "pid")
        if not conditions.dt or not conditions.noise or not _only_sampling_limits(model, conditions.dt):
            break
        excess = output_noise(model, gains, conditions) / (NOISE_BUDGET * (high - low))
        if excess <= 1:
            break
        assumed = (assumed + conditions.dt) * max(excess, 1.2)
    warning = f"the model shows next to no dead time, so the gains allow for {boundary.path.model.delay:.3g} s of it"
    return Advice(boundary.weighted(gains, OVERSHOOT), (warning,) if assumed > model.delay else ())


def output_noise(model: Model, gains: Gains, conditions: Conditions) -> float:
    """The standard deviation of the output of a sampled loop, from white noise on its PV."""
    path = Path(model, conditions.dt, conditions.pv_filter)
    band = Band(path, path.grid())
    controller = band.controller(gains) * band.filter
    power = np.abs(controller / (1 + controller * band.plant)) ** 2
    return conditions.noise * math.sqrt(float((power[1:] + power[:-1]) @ np.diff(band.w)) / 2 / band.w[-1])


def _only_sampling_limits(model: Model, dt: float) -> bool:
    return model.delay <= dt and len(model.den) - len(model.num) <= 2 and not any(model.zeros.real > 0)


def _assumed_delay(model: Model, dt: float | None) -> float:
    """The dead time to design for when nothing in the model itself would limit the gain, else 0."""
    if model.delay > (dt or 0.0) or len(model.den) - len(model.num) > 1 or any(model.zeros.real > 0):
        return 0.0
    if len(model.poles):
        return ASSUMED_DELAY_SHARE / float(min(abs(model.poles)))
    if dt is None:
        raise TuningError("with neither lag nor dead time, only sampling limits the gain: give the sample time (--dt)")
    return ASSUMED_DELAY_SAMPLES * dt if model.integrators else 0.0
