"""A PV that was already on its way when the test began, as in an oven that is still cooling. Time is in samples.

Its movement would pass for the answer to the first move, and could give the gain the wrong sign.
"""

from loopwright.tuning.relay.probe import Answer
from loopwright.tuning.relay.signals import Sensor

# The probe's stairs are still small in the first quarter of its time. A steady drift covers a quarter of its way there.
EARLY_SHARE = 0.15
SIGNIFICANT = 5.0  # standard deviations of a difference of two means
GROSS = 30.0  # likewise, for a relay about the starting point: it copes with less, and a wait would cost more
AT_REST = 0.03  # of the whole way, in the last quarter of the time: a first-order lag then has 2 % left to go
SHORTEST = 64


def was_moving(pv: Sensor, answer: Answer, listened: int, coasts: bool) -> bool:
    half = max(len(pv) // 8, listened // 2)
    early = abs(pv.mean(half, 2 * half) - pv.mean(0, half))
    return early > (SIGNIFICANT if coasts else GROSS) * pv.noise_of_mean(half) and 2 * early > EARLY_SHARE * abs(
        answer.moved
    )


class Settling:
    """Watches the PV with the output back at its start."""

    def __init__(self, pv: Sensor, answer: Answer) -> None:
        self._pv, self._origin, self._farthest = pv, answer.origin, abs(answer.moved)
        self._earliest = max(2 * len(pv), SHORTEST)  # by then the probe has had as long to die away as it lasted

    def at_rest(self) -> bool:
        pv, eighth = self._pv, len(self._pv) // 8
        self._farthest = max(self._farthest, abs(pv.level(eighth) - self._origin))
        if len(pv) < self._earliest:
            return False
        path = pv.blocks(len(pv) - 2 * eighth, len(pv), 4)  # more than two, or the top of a turn would pass for rest
        return max(path) - min(path) <= max(AT_REST * self._farthest, SIGNIFICANT / 2 * pv.noise_of_mean(eighth // 2))
