"""Whether a load stepped during the record. Left out of the model, it would be taken for a resonance or a slow zero."""

import math

import numpy as np

from loopwright.tuning.fit.problem import Problem, Solution

EVIDENCE = 40.0  # in score; a search over the time finds about half of this in a mere wander
TIMES = 12  # tried at each of two scales


def likeliest_load(problem: Problem, solutions: list[Solution], to_beat: float) -> int:
    """The sample at which a load step lets one of these simple `solutions` beat that score, or 0."""
    best, samples = 0, len(problem.u)
    for solution in solutions:
        assumed, centre, reach = problem, samples / 2, 0.45 * samples
        for _ in range(2):
            jacobian = assumed.jacobian(solution)
            times = np.unique(np.linspace(centre - reach, centre + reach, TIMES).round().clip(1, samples - 2))
            trials = [problem.assuming(load_time=int(time)) for time in times]
            assumed = trials[int(np.argmin([trial.cost_after_step(solution, jacobian) for trial in trials]))]
            solution = assumed.refine(assumed.solve(solution.structure, solution.shape), -math.inf)
            centre, reach = assumed.load_time, 2 * reach / TIMES
        if (score := assumed.score(solution)) < to_beat - EVIDENCE:
            best, to_beat = assumed.load_time, score + EVIDENCE
    return best
