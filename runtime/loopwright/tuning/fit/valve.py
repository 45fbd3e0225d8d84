"""Whether the record shows a valve that does not follow small moves."""

import math

import numpy as np

from loopwright.tuning.fit.problem import Problem, Solution
from loopwright.tuning.fit.structures import Array

BANDS = np.geomspace(0.01, 0.45, 13)  # shares of the output's range in the record
EVIDENCE = 10.0  # in chi-squared: the best of the bands gains this by chance about once in a hundred records


def likeliest_valve(problem: Problem, solution: Solution) -> tuple[Array, float]:
    """The valve's position, and the band within which it ignores the output: the output itself and 0 for a sound one."""
    jacobian = problem.jacobian(solution)

    def cost(backlash: float, stiction: float) -> float:
        return problem.assuming(u=through_valve(problem.u, backlash, stiction)).cost_after_step(solution, jacobian)

    sound = cost(0.0, 0.0)
    best = min((cost(*valve), *valve) for band in BANDS.tolist() for valve in ((band, 0.0), (0.0, band)))
    if best[0] > sound - EVIDENCE:
        return problem.u, 0.0
    _, backlash, stiction = min(
        best, *((cost(best[1] * f, best[2]), best[1] * f, best[2]) for f in (0.85, 0.93, 1.08, 1.17))
    )
    return through_valve(problem.u, backlash, stiction), backlash + stiction


def through_valve(command: Array, backlash: float, stiction: float) -> Array:
    """From 0, the stem lags the command by half the `backlash`, and stays until the command is `stiction` beyond that."""
    moves = np.flatnonzero(np.diff(command, prepend=np.nan))
    slack, position, positions = backlash / 2, 0.0, []
    for value in command[moves].tolist():
        if abs(value - position) > slack + stiction:
            position = value - math.copysign(slack, value - position)
        positions.append(position)
    return np.repeat(positions, np.diff(moves, append=len(command)))
