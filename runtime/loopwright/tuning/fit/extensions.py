"""What a simple model may be missing: a load that stepped, or a valve whose gain changes as it opens.

Left out, either would be taken for a resonance or a slow zero of the plant.
"""

import math
from collections.abc import Callable

import numpy as np

from loopwright.tuning.fit.problem import Problem, Solution
from loopwright.tuning.fit.structures import Array

EVIDENCE = 40.0  # in score; a search finds about half of this in a mere wander
TRIALS = 12  # at each scale
ONE_STEP = 0.8  # of the output's variance: if one step accounts for this much, it is the only move
SETTLING = 3.0  # lags after the dead time, in which a response is 95 % complete
MOST_CURVE = 4.5  # the logarithm of the ratio of a valve's gains at the ends of the record's range: 90 to 1


def likeliest_load(problem: Problem, solutions: list[Solution], to_beat: float) -> Problem | None:
    """The problem with the load step that lets one of these simple `solutions` beat that score, if there is one."""
    samples = len(problem.u)

    def loaded(time: float) -> Problem:
        return problem.assuming(load_time=min(max(round(time), 1), samples - 2))

    def apart(assumed: Problem, solution: Solution) -> bool:
        """A load within the response to the only move cannot be told from that move, and could take its place."""
        shape = solution.shape.tolist()
        lags = sum(-1 / pole.real for pole in solution.structure.poles(shape))
        return move is None or abs(assumed.load_time - move) > solution.structure.delay(shape) + SETTLING * lags

    move = only_move(problem.u)
    return _likeliest(problem, solutions, to_beat, loaded, samples / 2, 0.45 * samples, apart)


def only_move(u: Array) -> int | None:
    """The sample at which the output steps, if it does little else. `u` is 0 before the record."""
    centred = np.append(0.0, u) - u.sum() / (len(u) + 1)
    before = np.arange(1, len(centred))
    explained = np.cumsum(centred)[:-1] ** 2 * len(centred) / (before * (len(centred) - before))
    return int(np.argmax(explained)) if explained.max() > ONE_STEP * (centred @ centred) else None


def likeliest_curve(problem: Problem, solutions: list[Solution], to_beat: float, since: int) -> Problem | None:
    """Likewise with an exponential characteristic, whose slope is 1 at the mean flow from the sample `since` on."""

    def curved(curve: float) -> Problem:
        late = problem.u[since:]
        at = math.log(np.mean(np.exp(curve * late))) / curve if curve else float(late.mean())

        def flow(u: Array | float) -> Array:
            return np.asarray(np.expm1(curve * (u - at)) / curve if curve else u - at)

        return problem.assuming(u=flow(problem.u) - flow(0.0), shift=float(at + flow(0.0)))

    return _likeliest(problem, solutions, to_beat, curved, 0.0, MOST_CURVE)


def _likeliest(
    problem: Problem,
    solutions: list[Solution],
    to_beat: float,
    vary: Callable[[float], Problem],
    middle: float,
    widest: float,
    credible: Callable[[Problem, Solution], bool] = lambda *_: True,
) -> Problem | None:
    """Searches one number coarsely and then finely, refining the shape in between."""
    best = None
    for solution in solutions:
        assumed, centre, reach = problem, middle, widest
        for _ in range(2):
            jacobian = assumed.jacobian(solution)
            trials = {value: vary(value) for value in np.linspace(centre - reach, centre + reach, TRIALS).tolist()}
            costs = {value: trial.cost_after_step(solution, jacobian) for value, trial in trials.items()}
            centre, reach = min(costs, key=costs.__getitem__), 2 * reach / TRIALS
            assumed = trials[centre]
            solution = assumed.refine(assumed.solve(solution.structure, solution.shape), -math.inf)
        if (score := assumed.score(solution)) < to_beat - EVIDENCE and credible(assumed, solution):
            best, to_beat = assumed, score + EVIDENCE
    return best
