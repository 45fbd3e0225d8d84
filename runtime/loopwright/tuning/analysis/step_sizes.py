"""The setpoint and load steps that a loop is designed for and judged on."""

import math

from loopwright.tuning.models.plant import FOPTD, Conditions

SPAN_SHARE = 0.1  # of the output's range: an everyday change, yet large enough to meet the limits
DEAD_TIMES = 20  # a lag longer than this is all but an integrator, whose final value says nothing of everyday steps


def setpoint_step(model: FOPTD, conditions: Conditions) -> float:
    """The step in `conditions`. Failing that, the PV's change for a tenth of the output's range, or else 1."""
    if conditions.setpoint_step is not None:
        return conditions.setpoint_step
    move = _output_move(conditions)
    if move is None:
        return 1.0
    reach = min(1.0, DEAD_TIMES * model.delay / model.lag) or 1.0
    return float(f"{model.gain * move * reach:.2g}")


def load_step(conditions: Conditions) -> float:
    """A load of a tenth of the output's range, which the output has room to cancel; or 1, without limits."""
    return -(_output_move(conditions) or -1.0)


def _output_move(conditions: Conditions) -> float | None:
    """Toward the nearer limit, which is the harder way, unless that leaves less than as much again to spare."""
    if conditions.travel is None:
        return None
    nearer, further = sorted(conditions.travel, key=lambda move: (abs(move), -move))
    size = SPAN_SHARE * abs(further - nearer)
    return math.copysign(size, nearer if abs(nearer) >= 2 * size else further) if size < math.inf else None
