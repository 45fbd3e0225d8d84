"""The first move: a staircase that grows until the PV answers, and so tells the gain's sign and the plant's pace."""

import math
from dataclasses import dataclass

from loopwright.errors import TuningError
from loopwright.tuning.relay.bounds import Bounds
from loopwright.tuning.relay.signals import BLOCKS, Sensor, wander

# The output doubles whenever the elapsed time does, so that a strong plant answers while it is still small.
FIRST_STAIR = 3  # samples
DOUBLINGS = 5  # a modest move is reached after 48 samples
MODEST = 0.1  # of the output's span

VISIBLE = 5.0  # noise standard deviations
CLEAR = 25.0  # likewise: enough to go on without waiting for more
ENOUGH_ROOM = 0.15  # of the way to the PV limit: more than a disturbance or most inverse responses cover
COASTING_ROOM = 0.05  # of that way, if nothing will brake the PV: two slow lags can carry it ten times as far
FORESEEN_ROOM = 0.7  # of the way to the limit, if the PV keeps its slope for as long as it took to answer
QUIET = 0.05  # an answer starts where it last passed this share of its size
OUTLAST = 3.0  # a clear answer is watched until this many times its onset; an inverse response has turned by then
OUTLAST_FAINT = 5.0  # and a faint or rough one, which could be a disturbance, until this many
SHORTEST = 64  # samples of watching, where the PV's limits do not end it sooner
RESTLESS = "Let it come to rest, in manual or on cautious gains, then tune again."


@dataclass(frozen=True)
class Answer:
    """In `age` samples the PV went from `origin` by `moved`, starting after `onset`. The last stair was `move`."""

    origin: float
    moved: float
    move: float
    onset: int
    age: int
    levelled: bool


class Probe:
    def __init__(self, bounds: Bounds, pv: Sensor) -> None:
        self._bounds, self._pv = bounds, pv
        self._start, self._origin = len(pv), pv.mean(0, len(pv))
        side = 1.0 if bounds.reach(bounds.output, 1) >= 0.999 * bounds.reach(bounds.output, -1) else -1.0
        self._full = side * bounds.reach(bounds.output, side)
        modest = min(abs(self._full), MODEST * (bounds.output_limits[1] - bounds.output_limits[0]))
        self._move = side * modest / 2.0**DOUBLINGS
        self._next_stair = FIRST_STAIR
        self._onset = 0
        self._farthest = 0.0
        self.answer: Answer | None = None

    def step(self) -> float:
        age = len(self._pv) - self._start
        window = max(1, age // 12)
        moved = self._pv.level(window) - self._origin
        path = self._pv.blocks(0, len(self._pv), min(BLOCKS, len(self._pv)))
        noise = max(self._pv.noise_of_mean(min(window, self._start)), 1e-12 * abs(self._origin))
        if abs(moved) <= VISIBLE * noise or age < FIRST_STAIR:
            self._onset, self._farthest = 0, 0.0
        else:
            # Beside a large answer, a small disturbance that came first no longer counts as its start.
            quiet = max((i for i, value in enumerate(path) if (value - self._origin) / moved < QUIET), default=-1)
            self._onset = self._onset or max(age, 1)
            onset = max(self._onset, (quiet + 1) * len(self._pv) // len(path) - self._start)
            self._farthest = max(self._farthest, abs(moved))
            levelled = max(abs(moved + self._origin - value) for value in path[-len(path) // 3 :]) < 0.2 * abs(moved)
            answer = Answer(self._origin, moved, self._move, onset, age, levelled)
            if self._far_enough(moved, window, onset) or self._watched_enough(answer, path):
                self.answer = answer
        if self.answer is None and age >= self._bounds.wait:
            raise TuningError(self._silence(moved, age))
        if self.answer is None and age >= self._next_stair and abs(self._move) < abs(self._full):
            self._move = math.copysign(min(2 * abs(self._move), abs(self._full)), self._full)
            self._next_stair *= 2
        return self._bounds.output + self._move

    def _far_enough(self, moved: float, window: int, onset: int) -> bool:
        if abs(moved) <= VISIBLE * self._pv.noise:
            return False
        room = self._bounds.room(self._origin, moved)
        foreseen = (moved + self._pv.slope(max(window, 2)) * onset) * math.copysign(1.0, moved)
        way = 0.0 if self._bounds.setpoint is None else abs(self._bounds.setpoint - self._origin)
        if self._bounds.coasts and abs(moved) >= max(COASTING_ROOM * max(room, way), 2 * VISIBLE * self._pv.noise):
            return True
        return abs(moved) >= ENOUGH_ROOM * room or (foreseen >= FORESEEN_ROOM * room and abs(moved) >= QUIET * room)

    def _watched_enough(self, answer: Answer, path: list[float]) -> bool:
        size, age = abs(answer.moved), answer.age
        if age < SHORTEST or (size < 0.9 * self._farthest and not answer.levelled):
            return False
        # A steady drift is a straight line, and a slow disturbance is as rough as it is large. An answer is neither.
        chord = (path[-1] - path[0]) / (len(path) - 1)
        bent = max(abs(value - path[0] - chord * i) for i, value in enumerate(path)) > 0.1 * size
        if bent and size >= max(CLEAR * self._pv.noise, 4 * wander(path)):
            return age >= OUTLAST * answer.onset
        return self._move == self._full and age >= OUTLAST_FAINT * max(answer.onset, self._next_stair // 2)

    def _silence(self, moved: float, age: int) -> str:
        bounds = self._bounds
        if abs(moved) > CLEAR * self._pv.noise:
            return f"the PV drifted by {moved:.3g} in {age * bounds.dt:.3g} s, whatever the output did. {RESTLESS}"
        return (
            f"the PV moved only {abs(moved):.2g} in {age * bounds.dt:.3g} s at an output of "
            f"{bounds.output + self._move:g}, too little to tell from its noise of {self._pv.noise:.2g}. "
            f"{bounds.more_output(self._move)}, check that the actuator is enabled and the sensor in place, "
            "or raise tune.timeout if the process is slow."
        )
