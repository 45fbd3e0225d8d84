"""Least squares for one structure on one record.

The reading is the plant's response plus noise, and whitening that noise makes least squares the maximum-likelihood
fit. Only the shape is searched for: the numerator, the initial state, the load and a ripple are solved for at each
trial (variable projection).
"""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from loopwright.tuning.fit.noise import Noise, Whitener
from loopwright.tuning.fit.simulate import responses
from loopwright.tuning.fit.structures import Array, Structure

FINEST = 5e-4  # of the PV's spread: no plant is linear to better than this, so a closer fit is no further evidence
NUDGE = 1e-4  # the step of the finite differences, in the logarithm of a parameter
LONGEST_STEP = 1.0  # one iteration changes a parameter by a factor of e at most
CONVERGED = 0.1  # in chi-squared, where one standard error is worth 1
ITERATIONS = 25
RIDGE = 1e-12  # keeps the normal equations solvable when two responses coincide


class Start(Enum):
    REST = "at rest"
    MOVING = "moving"  # any initial state, and a steady load
    DRIFTING = "drifting"  # that, and a ramp in the PV


@dataclass(frozen=True, eq=False)
class Solution:
    """`weights` are those of the problem's regressors, and `cost` is -2 log likelihood."""

    structure: Structure
    shape: Array
    weights: Array
    residual: Array
    variance: float
    cost: float

    @property
    def numerator(self) -> Array:
        """From the lowest power of s up."""
        return self.weights[: 1 + self.structure.zero]


class Problem:
    """A record, scaled to order 1, with what is assumed of its start and of its noise.

    `u` is the output less its value before the record, and `y` has NaN for a missing reading. With `earlier_unknown`,
    the output may have stepped at the first sample by any amount. A `load_time` other than 0 is the sample at which a
    load stepped, and a `wave` other than 0 the frequency of a ripple on the PV.
    Where `u` is the flow through a curved valve, adding `shift` gives the output near the operating point.
    `slew` is the rate limit that `u` has been put through.
    """

    def __init__(
        self,
        u: Array,
        y: Array,
        start: Start,
        noise: Noise,
        earlier_unknown: bool,
        load_time: int = 0,
        shift: float = 0.0,
        wave: float = 0.0,
        slew: float = math.inf,
    ) -> None:
        self.u, self.y, self.start, self.noise = u, y, start, noise
        self.earlier_unknown, self.load_time, self.shift, self.wave = earlier_unknown, load_time, shift, wave
        self.slew = slew
        self.seen = np.flatnonzero(np.isfinite(y))
        self.count = len(self.seen) - 1
        self._inputs = np.array([u, np.ones(len(u))])
        self._ramp = np.linspace(0.0, 1.0, len(u))[None]
        self._ripple = [np.cos(wave * np.arange(len(u)) - [[0.0], [math.pi / 2]])] if wave else []
        self.whiten = Whitener(noise, self.seen)
        self.target = self.whiten(y[None])[0]
        self._floor = FINEST**2 / (1 + noise.wander + noise.colour / noise.memory)

    def assuming(self, **changes: Any) -> "Problem":
        """The same problem, but for these arguments of the constructor."""
        names = ("u", "y", "start", "noise", "earlier_unknown", "load_time", "shift", "wave", "slew")
        return Problem(**{name: getattr(self, name) for name in names} | changes)

    def regressors(self, structure: Structure, shape: Array) -> Array:
        """The responses whose weighted sum is the PV, less a constant: those of the numerator first."""
        values = shape.tolist()
        forced, free = responses(structure.poles(values), structure.delay(values), structure.zero, self._inputs)
        rows = [forced[:-1]]
        if self.load_time:
            rows.append(np.append(np.zeros(self.load_time), forced[-1, : -self.load_time])[None])
        if self.start is not Start.REST:
            rows += [forced[-1:], free] if self.earlier_unknown else [free]
        rows += self._ripple
        return np.concatenate([*rows, self._ramp] if self.start is Start.DRIFTING else rows)

    def solve(self, structure: Structure, shape: Array) -> Solution:
        return self.solve_with(structure, shape, self.regressors(structure, shape))

    def solve_with(self, structure: Structure, shape: Array, regressors: Array) -> Solution:
        """The same, for regressors that are known already."""
        rows = self.whiten(regressors)
        weights = project(rows, self.target)
        residual = self.target - weights @ rows
        variance = float(residual @ residual) / self.count + self._floor
        return Solution(structure, shape, weights, residual, variance, self.cost(variance))

    def ripple(self, solution: Solution) -> Array:
        """The part of the PV that is the `wave`."""
        end = len(solution.weights) - (self.start is Start.DRIFTING)
        return np.asarray(solution.weights[end - 2 : end] @ self._ripple[0]) if self.wave else np.zeros(len(self.u))

    def cost(self, variance: float) -> float:
        return self.count * math.log(variance) + self.whiten.log_determinant if variance < math.inf else math.inf

    def cost_after_step(self, solution: Solution, jacobian: Array) -> float:
        """The cost of a solution to a similar problem, once its shape has taken one linear step to suit this one."""
        residual = self.solve(solution.structure, solution.shape).residual
        left = residual - project(jacobian, residual) @ jacobian
        return self.cost(float(left @ left) / self.count + self._floor)

    def score(self, solution: Solution) -> float:
        """The Bayesian information criterion: lower is better, and a difference of 2 is odds of e to 1."""
        return solution.cost + (len(solution.shape) + len(solution.weights)) * math.log(self.count)

    def jacobian(self, solution: Solution) -> Array:
        """The derivative of the residual with respect to each part of the shape, as rows."""
        nudged = solution.shape + NUDGE * np.eye(len(solution.shape))
        return (np.array([self.solve(solution.structure, x).residual for x in nudged]) - solution.residual) / NUDGE

    def refine(self, best: Solution, rival: float = math.inf) -> Solution:
        """Levenberg-Marquardt within the bounds. It gives up early on a structure that cannot reach the score `rival`.

        scipy's least_squares stops on relative changes; this stops once no step is statistically visible.
        """
        low, high = best.structure.bounds(len(self.u))
        damping = 1.0
        for iteration in range(ITERATIONS):
            jacobian = self.jacobian(best) / math.sqrt(best.variance)
            gradient = jacobian @ best.residual / math.sqrt(best.variance)
            free = ~(((best.shape <= low) & (gradient > 0)) | ((best.shape >= high) & (gradient < 0)))
            jacobian, gradient = jacobian * free[:, None], gradient * free
            curvature = jacobian @ jacobian.T
            while True:
                step = -dposv(curvature + damping * np.eye(len(low)), gradient)[1]
                longest = float(np.abs(step).max())
                if not -step @ gradient > CONVERGED or not damping < 1e12:
                    return best
                if longest <= LONGEST_STEP:
                    trial = self.solve(best.structure, np.clip(best.shape + step, low, high))
                    if trial.cost < best.cost:
                        break
                damping = max(4 * damping, 1e-5 * float(curvature.trace()) if longest <= LONGEST_STEP else 0.0)
            gained, best, damping = best.cost - trial.cost, trial, max(damping / 10, 0.1)
            if gained < CONVERGED or (iteration >= 2 and self.score(best) - 10 * gained > rival):
                break
        return best


def project(rows: Array, target: Array) -> Array:
    """The weights of the rows whose sum is nearest to the target."""
    normal = rows @ rows.T
    normal.flat[:: len(rows) + 1] = normal.diagonal() * (1 + RIDGE) + 1e-200
    weights: Array = dposv(normal, rows @ target)[1]
    return weights
