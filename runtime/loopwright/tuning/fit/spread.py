"""How far the record lets a fit be moved."""

import math
from dataclasses import replace

import numpy as np

from loopwright.tuning.fit.problem import Solution
from loopwright.tuning.fit.search import Entry
from loopwright.tuning.fit.structures import Array

REACH = 2.0  # standard errors
FURTHEST = 1.5  # in the logarithm of a parameter, along a direction that the record says nothing about


def neighbours(entry: Entry) -> list[Solution]:
    """Solutions `REACH` standard errors either side of the best, along each principal axis of its uncertainty."""
    problem, best = entry.problem, entry.solution
    jacobian = problem.jacobian(best)
    curvatures, axes = np.linalg.eigh(jacobian @ jacobian.T / best.variance)
    low, high = best.structure.bounds(len(problem.u))
    found = []
    for curvature, axis in zip(curvatures, axes.T, strict=True):
        for side in (1.0, -1.0):
            step = side * REACH / math.sqrt(max(curvature, (REACH / FURTHEST) ** 2))
            for _ in range(
                4
            ):  # the cost is no parabola, so check each point and draw it in if it fits worse than it should
                trial = problem.solve(best.structure, np.clip(best.shape + step * axis, low, high))
                if trial.cost - best.cost <= 2 * REACH**2:
                    break
                step *= max(REACH / math.sqrt(trial.cost - best.cost), 0.3)
            else:
                trial = best
            found.append(trial)
    size = len(best.numerator)
    root = np.linalg.cholesky(numerator_covariance(entry))
    for column in root.T:
        for side in (REACH, -REACH):
            found.append(replace(best, weights=np.append(best.numerator + side * column, best.weights[size:])))
    return found


def numerator_covariance(entry: Entry) -> Array:
    """With the shape held, and the initial state and the load free."""
    problem, best = entry.problem, entry.solution
    rows = problem.whiten(problem.regressors(best.structure, best.shape))
    norms = np.linalg.norm(rows, axis=1) + 1e-100
    unit = rows / norms[:, None]
    covariance = np.linalg.inv(unit @ unit.T + 1e-10 * np.eye(len(rows))) / np.outer(norms, norms) * best.variance
    size = len(best.numerator)
    return np.asarray((covariance + covariance.T)[:size, :size] / 2)
