"""Is, Madhuranthakam, Alper, Mustafa and Elkamel, Optimal Tuning Parameters of Proportional Integral Controller in
Feedback Control Systems: PI correlations that minimise an error integral, with no regard for robustness."""

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.reductions import SOPTD
from loopwright.tuning.models.plant import FOPTD

# A, B, C, D of kp = A x^B / K and ti = C L x^D
_FOPTD_SETPOINT = {
    "iae": (0.4591, -1.126, 0.8197, -1.068),
    "itae": (0.417, -1.174, 0.7372, -1.1),
    "ise": (0.478, -1.183, 0.7326, -1.331),
    "itse": (0.4342, -1.177, 0.6721, -1.253),
}
_SOPTD_SETPOINT = {
    "iae": (0.4082, -1.016, 0.7471, -1.326),
    "itae": (0.4311, -0.978, 0.858, -1.172),
    "ise": (0.4422, -1.028, 0.598, -1.592),
    "itse": (0.4502, -0.963, 0.7106, -1.354),
}
# ti = C (L / T1) (L + T2) x^D
_SOPTD_LOAD = {
    "iae": (0.4196, -1.184, 0.2946, -1.906),
    "itae": (0.4269, -1.129, 0.3128, -1.82),  # printed as -1.182, which makes many plants unstable
    "ise": (0.5, -1.168, 0.3351, -1.848),
    "itse": (0.5206, -1.099, 0.3597, -1.765),
}
# A, B, and a quadratic in x that multiplies L (IAE, ITAE) or T (ISE, ITSE) to give ti
_FOPTD_LOAD = {
    "iae": (0.4755, -1.269, 3.5423, -6.7028, 4.1042),
    "itae": (0.4834, -1.21, 2.1202, -5.0508, 3.666),
    "ise": (0.5387, -1.315, 3.0447, 1.5048, 0.3332),
    "itse": (0.5036, -1.288, 1.8377, 2.1668, 0.1714),
}
# The paper gives no range of x. Outside these the fits are far from the optimum, and the load ones go unstable.
_SETPOINT_RANGE, _FOPTD_LOAD_RANGE, _SOPTD_LOAD_RANGE = (0.05, 0.9), (0.1, 0.8), (0.1, 0.6)


def error_integral(model: FOPTD | SOPTD, *, mode: str = "setpoint", criterion: str = "iae") -> Gains:
    """The PI gains that nearly minimise `criterion` after a step of the setpoint or of the load."""
    lag, second_lag = (model.lag, 0.0) if isinstance(model, FOPTD) else model.lags
    delay = model.delay
    x = delay / (delay + lag + second_lag)
    low, high = _SETPOINT_RANGE if mode == "setpoint" else _SOPTD_LOAD_RANGE if second_lag else _FOPTD_LOAD_RANGE
    if not low <= x <= high:
        raise TuningError(f"its {mode} fit needs delay / (delay + lags) from {low} to {high}; this plant has {x:.3g}")
    if mode == "setpoint":
        a, b, c, d = (_SOPTD_SETPOINT if second_lag else _FOPTD_SETPOINT)[criterion]
        ti = c * delay * x**d
    elif second_lag:
        a, b, c, d = _SOPTD_LOAD[criterion]
        ti = c * delay / lag * (delay + second_lag) * x**d
    else:
        a, b, square, linear, constant = _FOPTD_LOAD[criterion]
        ti = (delay if criterion in ("iae", "itae") else lag) * (square * x**2 + linear * x + constant)
    return Gains(kp=a * x**b / model.gain, ti=ti)
