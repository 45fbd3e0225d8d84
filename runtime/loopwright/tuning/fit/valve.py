"""Whether the record shows a valve that does not follow small moves."""

import math

import numpy as np

from loopwright.tuning.fit.problem import Problem, Solution
from loopwright.tuning.fit.structures import Array

BANDS = np.geomspace(0.01, 0.45, 13)  # shares of the output's range in the record
BETWEEN = (1.0, 0.85, 0.93, 1.08, 1.17)  # fill the gaps between those
WIDTH_EVIDENCE = 100.0  # for a band as wide as that range: a very bad valve is rarer than a slightly bad one
EVIDENCE = 5.0  # in chi-squared: a narrow band does no harm if it is chance, and biases a slow plant if it is missed


def likeliest_valve(problem: Problem, solution: Solution) -> tuple[Array, float]:
    """The valve's position, and the band within which it ignores the output: 0 for a sound valve."""
    jacobian = problem.jacobian(solution)

    def cost(valve: tuple[float, float]) -> float:
        moved = problem.assuming(u=through_valve(problem.u, *valve))
        return moved.cost_after_step(solution, jacobian) + WIDTH_EVIDENCE * sum(valve)

    best = min((valve for band in BANDS.tolist() for valve in ((band, 0.0), (0.0, band))), key=cost)
    if cost(best) > cost((0.0, 0.0)) - EVIDENCE:
        return problem.u, 0.0
    best = min(((best[0] * factor, best[1]) for factor in BETWEEN), key=cost)
    return through_valve(problem.u, *best), sum(best)


def through_valve(command: Array, backlash: float, stiction: float) -> Array:
    """The stem lags the command by half the `backlash`, and stays until the command is `stiction` beyond that."""
    moves = np.flatnonzero(np.diff(command, prepend=np.nan))
    slack, position, positions = backlash / 2, 0.0, []
    for value in command[moves].tolist():
        if abs(value - position) > slack + stiction:
            position = value - math.copysign(slack, value - position)
        positions.append(position)
    return np.repeat(positions, np.diff(moves, append=len(command)))
