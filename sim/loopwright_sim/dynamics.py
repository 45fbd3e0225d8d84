"""The rational part of a transfer function, as exact steps of any length under a held input."""

import math
from collections.abc import Callable, Sequence
from operator import mul

import numpy as np

State = Sequence[float]
Step = Callable[[State, float], State]

MAX_ORDER = 30  # beyond this, the coefficients of a polynomial no longer pin down its roots
_POWERS = np.arange(1.0, 25.0)  # 24 Taylor terms reach rounding error at a matrix norm of 2


class Dynamics:
    """num(s) / den(s) in observer form, so that y = x[0] + feedthrough * u.

    Time is counted in units of 1 / rate, which puts every coefficient of the denominator within 1 at any time scale.
    """

    def __init__(self, num: Sequence[float], den: Sequence[float]) -> None:
        b, a = _polynomial("num", num), _polynomial("den", den)
        if len(b) > len(a):
            raise ValueError(f"the plant is improper: num has degree {len(b) - 1}, above den's {len(a) - 1}")
        n = len(a) - 1
        b = [0.0] * (len(a) - len(b)) + b
        self.feedthrough = b[0] / a[0]
        self.order = max(n, 1)  # a pure gain gets one idle state, which spares every user a special case
        self._rate = max((abs(a[k] / a[0]) ** (1 / k) for k in range(1, n + 1)), default=0.0) or 1.0
        self._system = np.zeros((self.order + 1, self.order + 1))  # [[A, B], [0, 0]]
        self._system[: self.order, : self.order] = np.eye(self.order, k=1)
        with np.errstate(all="ignore"):
            scale = a[0] * self._rate ** np.arange(1.0, n + 1)
            self._system[:n, 0] = -np.array(a[1:]) / scale
            self._system[:n, -1] = (np.array(b[1:]) - self.feedthrough * np.array(a[1:])) / scale
        if not (np.isfinite(self._system).all() and np.isfinite(scale).all() and math.isfinite(self.feedthrough)):
            raise ValueError("the coefficients of num and den are too far apart in size")
        terms = [self._system]
        for k in _POWERS[1:]:
            terms.append(terms[-1] @ self._system / k)
        self._taylor = np.array(terms).reshape(len(terms), -1)

    def step(self, span: float) -> Step:
        """The function that takes a state and a held input to the state `span` seconds later."""
        # exp(M) - I by scaling and squaring. Leaving out I keeps the digits of a slow pole beside a fast one, and
        # ready-made terms suit a real-time server, which never asks for the same span twice.
        squarings = max(0, math.frexp(span * self._rate)[1])
        change = (math.ldexp(span * self._rate, -squarings) ** _POWERS @ self._taylor).reshape(self._system.shape)
        if squarings:
            with np.errstate(all="ignore"):  # an unstable plant may run off to infinity
                for _ in range(squarings):
                    change = change @ change + change + change
        return _unrolled(change[:-1].tolist())

    def derivatives(self, state: State, u: float) -> list[float]:
        """y, y', y'', ... under a held input, one for each state."""
        point, found = np.array([*state, u]), [state[0] + self.feedthrough * u]
        for _ in range(1, self.order):
            point = self._rate * self._system @ point
            found.append(float(point[0]))
        return found

    def state_with(self, derivatives: Sequence[float], u: float) -> State:
        """The state that has these derivatives; those not given are zero."""
        state = [0.0] * self.order
        if self._system.any():
            for k, wanted in enumerate([*derivatives, *state][: self.order]):
                state[k] = (wanted - self.derivatives(state, u)[k]) / self._rate**k  # y^(k) is the first to hold x[k]
        return state


def _polynomial(name: str, coefficients: Sequence[float]) -> list[float]:
    values = [float(c) for c in coefficients]
    if not all(map(math.isfinite, values)) or not any(values):
        raise ValueError(f"{name} needs finite coefficients that are not all zero, highest power first")
    values = values[next(k for k, c in enumerate(values) if c) :]
    if len(values) > MAX_ORDER + 1:
        raise ValueError(f"{name} has degree {len(values) - 1}, over the limit of {MAX_ORDER}")
    return values


def _unrolled(rows: list[list[float]]) -> Step:
    """x + rows @ (x, u) on plain floats, spelt out for the two orders that most plants have."""
    if len(rows) == 1:
        [[a, b]] = rows
        return lambda x, u: (x[0] + (a * x[0] + b * u),)
    if len(rows) == 2:
        [[a, b, c], [d, e, f]] = rows

        def second_order(x: State, u: float) -> State:
            p, q = x
            return p + (a * p + b * q + c * u), q + (d * p + e * q + f * u)

        return second_order

    def any_order(x: State, u: float) -> State:
        point = (*x, u)
        return [old + sum(map(mul, row, point)) for old, row in zip(x, rows, strict=False)]

    return any_order
