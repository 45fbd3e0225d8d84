"""Skogestad's SIMC rule."""

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.reductions import IPTD
from loopwright.tuning.models.plant import FOPTD


def simc(model: FOPTD | IPTD, *, tc: float | None = None) -> Gains:
    """PI for the closed-loop time constant `tc`, by default the delay."""
    response_time = model.delay + (model.delay if tc is None else tc)
    if response_time <= 0:
        raise TuningError(f"tc must be above {0 - model.delay:g} s for this plant, whose delay is {model.delay:g} s")
    if isinstance(model, IPTD):
        return Gains(kp=1 / (model.slope * response_time), ti=4 * response_time)
    return Gains(kp=model.lag / (model.gain * response_time), ti=min(model.lag, 4 * response_time))
