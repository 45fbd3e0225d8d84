"""The way to an operating point whose holding output is unknown. Time is counted in samples.

First the output goes back to where it was, and the PV coasts: that shows how much a pulse of output moves it, and how
late. A controller that is safe for any plant with that pulse response then takes it to the setpoint.
"""

import math
from dataclasses import dataclass

from loopwright.errors import TuningError
from loopwright.tuning.relay.bounds import PEAK_ROOM, Bounds
from loopwright.tuning.relay.probe import Answer
from loopwright.tuning.relay.signals import Sensor, Series

SPENT = 0.1  # of its fastest pace: the PV has stopped coasting
LONGEST_COAST = 20  # times the probe's length; a PV that still moves by then is drifting
KEPT = 0.9  # of its peak: a PV that stays this high has kept the whole probe, and not just its end
RINGING = 0.1  # of the way to the setpoint: a PV that falls back this far is being driven too hard
EASING = 1.6  # the gain then falls by this
LOOP_GAIN = 0.6  # over one coasting time; an integrator with that much dead time is unstable at 1.57
AHEAD = 0.3  # of the error: the output is fed forward for a PV that much further on; with LOOP_GAIN, still under 1
MEMORY = 2  # coasting times over which the holding output is averaged
NEAR = (0.3, 0.12)  # the relay takes over within these shares of the room beyond the setpoint, and of the way to it


@dataclass(frozen=True)
class Arrival:
    """The relay is to cycle `size` either side of `holding`; the PV coasts for `lead` after a switch."""

    centre: float
    holding: float
    size: float
    sign: int
    lead: int
    swing: float


class Approach:
    """Without a setpoint, this finds a centre for a one-sided relay: a little below where the PV coasted to."""

    def __init__(self, bounds: Bounds, pv: Sensor, outputs: Series, answer: Answer) -> None:
        self._bounds, self._pv, self._outputs, self._answer = bounds, pv, outputs, answer
        self._cut = len(pv)
        self._extremes = {side: (max(side * answer.moved, 0.0), len(pv)) for side in (1, -1)}  # how far, and when
        self._fell = len(pv)
        self._peak = self._fastest = 0.0
        self._lead = 0  # 0 while the PV coasts
        # The PV's steepest slope after a unit step of the output: at most, and at least.
        self._rate = self._least_rate = 0.0
        self._nearest = math.inf
        self._saturated_since = len(pv)
        self.arrival: Arrival | None = None

    def step(self) -> float:
        if not self._lead:
            self._coast()
        if not self._lead:
            return self._bounds.output
        if self._bounds.setpoint is None:
            self._arrive(self._answer.origin + 0.6 * self._peak, self._bounds.output)
            return self._bounds.output
        return self._drive(self._bounds.setpoint)

    def _coast(self) -> None:
        answer, now = self._answer, len(self._pv)
        age = now - self._cut
        window = max(2, (answer.onset + age) // 6)
        moved = self._pv.level(max(window // 2, 1)) - answer.origin
        side = 1 if moved > 0 else -1
        self._extremes[side] = max(self._extremes[side], (abs(moved), now))
        (peak, peak_time), pace = self._extremes[side], self._pv.slope(window) * side
        self._fastest = max(self._fastest, pace)
        spent = pace <= SPENT * self._fastest and now - peak_time >= window * (pace <= 0)
        # A PV that falls back this fast may be on its way through an inverse response.
        steady = moved / answer.moved > 0 and abs(moved) > 0.6 * peak
        if abs(moved) >= 0.9 * peak - self._pv.noise_of_mean(window):
            self._fell = now  # until it falls, a pause may only be a stair of the probe that is still arriving
        least = (0.5 if now - self._fell > window else 1.2) * answer.onset if steady else 2 * answer.age
        if (spent and age > least) or age > LONGEST_COAST * answer.age:
            self._learn()

    def _learn(self) -> None:
        answer, now, start = self._answer, len(self._pv), self._bounds.output
        side = 1 if self._pv.mean(self._cut - answer.age, now) > answer.origin else -1
        peak, back = max(self._extremes.values())[0], min(self._extremes.values())[0]
        lead = max(self._extremes[side][1] - self._cut, min(answer.onset, self._fell - self._cut), 3)
        span = min(lead, answer.age)
        pulse = (self._outputs.mean(self._cut - span, self._cut) - start) * span
        self._peak, self._saturated_since = side * peak, now
        self._rate = self._least_rate = self._peak / pulse
        if abs(self._pv.level(max(lead // 4, 1)) - answer.origin) > KEPT * peak:
            whole = (self._outputs.mean(self._cut - answer.age, self._cut) - start) * answer.age
            self._least_rate = self._peak / whole
        self._lead = round(lead * (1 + 4 * back / peak))  # a plant that swings both ways needs a gentler hand

    def _drive(self, setpoint: float) -> float:
        bounds, lead, origin = self._bounds, self._lead, self._answer.origin
        window = max(lead // 4, 1)
        pv = self._pv.level(window) + self._pv.slope(window) * window / 2
        error = setpoint - pv
        self._nearest = min(self._nearest, abs(error))
        if abs(error) > self._nearest + RINGING * abs(setpoint - origin) + abs(self._peak) + 3 * self._pv.noise:
            self._rate = self._least_rate = EASING * self._rate
            self._nearest = abs(error)
        holding = self._holding(pv + AHEAD * error)
        wanted = holding + LOOP_GAIN * error / (self._rate * lead)
        output = bounds.clamp(wanted)
        room = min(bounds.room(setpoint, 1), bounds.room(setpoint, -1))
        near = min(NEAR[0] * room, max(NEAR[1] * abs(setpoint - origin), 0.5 * abs(self._peak)))
        blur = 3 * self._pv.noise_of_mean(window)
        passing = abs(self._pv.slope(2 * window)) * lead > 2 * near + blur  # too fast to know what would hold it here
        if abs(error) <= blur + near * (output == wanted) and not passing:
            self._arrive(setpoint, self._holding(setpoint))
        elif output == wanted:
            self._saturated_since = len(self._pv)
        else:
            self._check_reach(setpoint, output, error)
        return output

    def _holding(self, pv: float) -> float:
        """The recent output less what went into moving the PV, scaled along the way from the start to `pv`."""
        now, lead, start = len(self._pv), self._lead, self._bounds.output
        end = max(now - lead // 2 - 1, self._cut + 2)
        span = min(MEMORY * lead, end - self._cut)
        output = self._outputs.mean(end - span, end)
        held = output - self._pv.slope(span // 2) / self._least_rate
        if (held - start) * self._rate * (pv - self._answer.origin) < 0:
            return start
        scale = (pv - self._answer.origin) / (self._pv.level(span) - self._answer.origin or math.inf)
        return self._bounds.clamp(start + (held - start) * min(max(scale, 0.5), 1.5))

    def _check_reach(self, setpoint: float, output: float, error: float) -> None:
        """With the output at its bound, extrapolate the PV's rise as a first-order lag."""
        start, now = self._saturated_since + self._lead, len(self._pv)
        if now - start < 6 * self._lead:
            return
        first, middle, last = (value * math.copysign(1.0, error) for value in self._pv.blocks(start, now, 3))
        earlier, later = middle - first - self._pv.noise / 2, last - middle + self._pv.noise / 2
        to_come = later**2 / (earlier - later) if earlier > later else math.inf
        if later <= self._pv.noise or 1.5 * to_come < abs(error):
            final = (
                self._pv.level(self._lead) + (math.copysign(to_come, error) if later > self._pv.noise else 0.0) / 1.5
            )
            raise TuningError(
                f"the setpoint {setpoint:g} is out of reach: at an output of {output:g} the PV levels off near "
                f"{final:.3g}. {self._bounds.more_output(error * self._rate)}, check the actuator and the sensor, "
                "or tune at a setpoint that the process can hold."
            )

    def _arrive(self, centre: float, holding: float) -> None:
        room = min(self._bounds.room(centre, 1), self._bounds.room(centre, -1))
        if self._bounds.setpoint is None:
            room = self._bounds.room(self._answer.origin + self._peak, self._peak)
        aim = self._bounds.aim(abs(self._peak), centre - self._answer.origin, self._pv.noise)
        safe = 0.7 * min(PEAK_ROOM * room, aim) / abs(self._rate * self._lead)
        size = min(safe, max(2 * abs(self._answer.move), abs(holding - self._bounds.output)))
        # Braking stops the PV far sooner than coasting did, and a tiny level would be lost in a valve's backlash.
        size = max(size, min(abs(self._answer.move) / 4, *(self._bounds.reach(holding, side) for side in (1, -1))))
        self.arrival = Arrival(centre, holding, size, 1 if self._rate > 0 else -1, self._lead, abs(self._peak))
