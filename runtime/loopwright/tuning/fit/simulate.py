"""The sampled responses of a model, exact under a zero-order hold. Time is counted in samples."""

import cmath
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from loopwright.tuning.fit.structures import Array


def expand(roots: Iterable[complex]) -> list[float]:
    """The monic polynomial with these roots. Many times quicker than numpy.poly, and the search calls it most."""
    terms: list[complex] = [1.0]
    for root in roots:
        terms = [a - root * b for a, b in zip([*terms, 0.0], [0.0, *terms], strict=True)]
    return [term.real for term in terms]


def responses(poles: Sequence[complex], delay: float, zero: bool, inputs: Array) -> tuple[Array, Array]:
    """The forced and the free responses of e^(-delay s) / prod(s - pole).

    `inputs` has two rows: the plant's input, and ones. The forced rows are the response to the input, its derivative
    if `zero`, and last the response to a unit step at the first sample. With a constant, the free rows span all that an
    initial state and a steady load can do.
    """
    order, samples = len(poles), inputs.shape[1]
    whole = int(delay)
    den = expand(map(cmath.exp, poles))
    driven, stepped = lfilter([1.0], den, inputs)
    taps = _numerators(poles, den, delay - whole)

    forced = np.zeros((2 + zero, samples))
    kept = samples - whole - 1
    for row in range(1 + zero):
        forced[row, whole + 1 :] = np.convolve(driven[:kept], taps[row])[:kept]
    forced[-1, whole + 1 :] = np.convolve(stepped[:kept], taps[0])[:kept]

    free = np.empty((order, samples))
    free[0] = stepped
    for row in range(1, order):
        free[row] = free[row - 1]
        free[row, 1:] -= free[row - 1, :-1]
    return forced, free


def _numerators(poles: Sequence[complex], den: list[float], fraction: float) -> list[Array]:
    """The numerators in 1/z of the plant and of its derivative, from the first samples of their step responses."""
    order = len(poles)
    system = np.eye(order + 1, k=1)
    system[order - 1, :order] = [-term for term in expand(poles)[:0:-1]]
    hold = expm(system)
    states = [expm(system * (1 - fraction))[:, order]]
    for _ in range(order):
        states.append(hold @ states[-1])
    steps = np.array(states).T
    differenced = np.convolve(den, (1.0, -1.0))
    return [np.convolve(step, differenced)[: order + 1] for step in steps[: min(order, 2)]]
