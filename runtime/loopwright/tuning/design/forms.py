"""One controller, written in each of the forms that PLC blocks ask for."""

import math

from loopwright.control.gains import Gains
from loopwright.tuning.models.plant import Conditions

MINUTE = 60.0


def spans_of(conditions: Conditions, pv_span: float = 100.0) -> tuple[float, float]:
    """The PV's span and the output's, which is 100 unless the loop's limits say otherwise."""
    low, high = conditions.output_limits or (0.0, 100.0)
    return pv_span, high - low if high - low < math.inf else 100.0


def gain_forms(
    gains: Gains, unit: float = 1.0, spans: tuple[float, float] = (100.0, 100.0)
) -> dict[str, dict[str, float] | None]:
    """The gains by form, with times in `unit` seconds. `spans` are the PV's and the output's, for the band.

    The series form is None when ti < 4 td: the controller's zeros are then complex, which that form cannot express.
    """
    kp, ti, td = gains.kp, gains.ti / unit, gains.td / unit
    share = (1 + math.sqrt(1 - 4 * td / ti)) / 2 if ti >= 4 * td else None
    return {
        "ideal": {"kp": kp, "ti": ti, "td": td},
        "parallel": {"kp": kp, "ki": kp / ti + 0.0, "kd": kp * td + 0.0},
        "series": {"kp": kp * share, "ti": ti * share, "td": td / share} if share else None,
        "band": {"band": 100 * spans[1] / (kp * spans[0]), "ti": ti, "td": td},
    }
