"""A model behind a zero-order hold, exact for any dead time."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from loopwright.tuning.models.plant import Complexes, Floats, Model


@dataclass(frozen=True, eq=False)
class HeldModel:
    """x[k+1] = x[k] + change x[k] + newer u[k-whole] + older u[k-whole-1];  y[k] = c x[k] + through u[k-whole-1].

    The PV is read before the output is written. Keeping the change of the state, and not the next state, loses no
    digits when the sample time is a millionth of the lag.
    """

    dt: float
    change: Floats
    newer: Floats
    older: Floats
    c: Floats
    through: float
    whole: int

    @classmethod
    def of(cls, model: Model, dt: float) -> Self:
        a, b, c, through = _state_space(model)
        whole = math.floor(model.delay / dt + 1e-9)  # 0.3 / 0.1 is three samples
        late = max(model.delay - whole * dt, 0.0)
        area, early_area = _integral(a, dt), _integral(a, dt - late)
        return cls(dt, a @ area, early_area @ b, (area - early_area) @ b, c, through, whole)

    def undelayed_response(self, w: Floats) -> Complexes:
        """The frequency response, less the `whole` samples of delay."""
        ahead = np.expm1(1j * w * self.dt)
        back = 1 / (1 + ahead)
        drive = self.newer + back[:, None] * self.older
        states = np.linalg.solve(ahead[:, None, None] * np.eye(len(self.c)) - self.change, drive[..., None])
        return np.asarray(states[..., 0] @ self.c + self.through * back)


def _state_space(model: Model) -> tuple[Floats, Floats, Floats, float]:
    """The balanced companion form. scipy's tf2ss drops small leading coefficients, which slow plants have."""
    den = np.array(model.den) / model.den[0]
    order = len(den) - 1
    num = np.pad(np.array(model.num) / model.den[0], (order + 1 - len(model.num), 0))
    if order == 0:
        return -np.ones((1, 1)), np.zeros(1), np.zeros(1), float(num[0])
    a = np.eye(order, k=-1)
    a[0] = -den[1:]
    a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
    return a, np.eye(order)[0] / scale, (num[1:] - num[0] * den[1:]) * scale, float(num[0])


def _integral(a: Floats, span: float) -> Floats:
    """The integral of exp(a t) from 0 to `span`."""
    order = len(a)
    block = np.zeros((2 * order, 2 * order))
    block[:order, :order], block[:order, order:] = a * span, np.eye(order)
    return np.asarray(linalg.expm(block)[:order, order:] * span)
