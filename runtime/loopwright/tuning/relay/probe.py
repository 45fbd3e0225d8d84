"""The first move: a staircase that grows until the PV answers, and so tells the gain's sign and the plant's pace."""

import math
from dataclasses import dataclass

from loopwright.errors import TuningError
from loopwright.tuning.relay.bounds import Bounds
from loopwright.tuning.relay.signals import BLOCKS, Sensor, wander

# The output doubles whenever the elapsed time does, so a strong plant answers while it is still small.
FIRST_STAIR = 5  # samples
DOUBLINGS = 4  # the full amplitude is reached after 40 samples
CAUTIOUS_DOUBLINGS = 7  # and after 320 where the amplitude is wide enough to reach a setpoint, or was left open

VISIBLE = 5.0  # noise standard deviations
CLEAR = 25.0  # likewise: enough to go on without waiting for more
ENOUGH_ROOM = 0.15  # of the way to the PV limit: more than a disturbance or most inverse responses cover
FORESEEN_ROOM = 0.7  # of the way to the limit, if the PV keeps its slope for as long as it took to answer
OUTLAST = (
    2.5,
    6.0,
)  # a clear or a faint answer is watched until this many times its onset: an inverse one turns by then


@dataclass(frozen=True)
class Answer:
    """The PV went from `origin` by `moved`, starting `onset` samples after the first stair. The last stair was `move`."""

    origin: float
    moved: float
    move: float
    onset: int
    levelled: bool


class Probe:
    def __init__(self, bounds: Bounds, pv: Sensor) -> None:
        self._bounds, self._pv = bounds, pv
        self._start, self._origin = len(pv), pv.mean(0, len(pv))
        side = 1.0 if bounds.reach(bounds.output, 1) >= 0.999 * bounds.reach(bounds.output, -1) else -1.0
        self._full = side * bounds.reach(bounds.output, side)
        self._doublings = CAUTIOUS_DOUBLINGS if bounds.cautious else DOUBLINGS
        self._move = self._full / 2**self._doublings
        self._next_stair = FIRST_STAIR
        self._onset = 0
        self._farthest = 0.0
        self.answer: Answer | None = None

    def step(self) -> float:
        age = len(self._pv) - self._start
        window = max(1, age // 12)
        moved = self._pv.level(window) - self._origin
        path = self._pv.blocks(0, len(self._pv), min(BLOCKS, len(self._pv)))
        noise = max(self._pv.noise, 1e-12 * abs(self._origin))
        if abs(moved) <= VISIBLE * noise:
            self._onset, self._farthest = 0, 0.0
        else:
            self._onset = self._onset or max(age, 1)
            self._farthest = max(self._farthest, abs(moved))
            if self._far_enough(moved, window) or self._watched_enough(moved, age, path):
                levelled = abs(moved + self._origin - path[-len(path) // 3]) < 0.15 * abs(moved)
                self.answer = Answer(self._origin, moved, self._move, self._onset, levelled)
        if self.answer is None and age >= self._bounds.wait:
            raise TuningError(self._silence(moved, age, max(noise, wander(path))))
        if self.answer is None and age >= self._next_stair and abs(self._move) < abs(self._full):
            self._move, self._next_stair = 2 * self._move, 2 * self._next_stair
        return self._bounds.output + self._move

    def _far_enough(self, moved: float, window: int) -> bool:
        room, setpoint = self._bounds.room(self._origin, moved), self._bounds.setpoint
        foreseen = (moved + self._pv.slope(window) * self._onset) * math.copysign(1.0, moved)
        if setpoint is not None and 0 < moved / (setpoint - self._origin or math.inf) < 1:
            return abs(moved) >= ENOUGH_ROOM * room or foreseen >= FORESEEN_ROOM * room
        return abs(moved) >= ENOUGH_ROOM * room or foreseen >= FORESEEN_ROOM * room

    def _watched_enough(self, moved: float, age: int, path: list[float]) -> bool:
        clear = abs(moved) >= CLEAR * self._pv.noise
        if age < OUTLAST[not clear] * self._onset or abs(moved) < 0.9 * self._farthest:
            return False
        if age < FIRST_STAIR * 2**DOUBLINGS or (not clear and abs(self._move) < abs(self._full)):
            return False
        # A steady drift is a straight line, and a slow disturbance is as rough as it is large. An answer is neither.
        chord = (path[-1] - path[0]) / (len(path) - 1)
        bend = max(abs(value - path[0] - chord * i) for i, value in enumerate(path))
        return bend > 0.1 * abs(moved) and abs(moved) > 4 * wander(path)

    def _silence(self, moved: float, age: int, noise: float) -> str:
        bounds = self._bounds
        seen = f"in {age * bounds.dt:.3g} s at an output of {bounds.output + self._move:g}"
        if abs(moved) > VISIBLE * noise:
            return (
                f"the PV moved by {moved:.3g} {seen}, but not yet in a way that tells an answer from a drift. "
                "Let the process settle first, or raise tune.timeout if it is slow."
            )
        return (
            f"the PV moved only {abs(moved):.2g} {seen}, too little to tell from its noise of {noise:.2g}. "
            f"{bounds.more_output(self._move)}, check that the actuator is enabled and the sensor in place, "
            "or raise tune.timeout if the process is slow."
        )
