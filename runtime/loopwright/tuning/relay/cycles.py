"""The relay itself: it drives the PV to and fro about a centre, sizing its levels to the room that the PV has.

A leg is the time from one switch to the next. The PV first coasts on, then turns, and then crosses the centre. Its peak
is known at the turn: a level that was too strong shrinks there and then, and one that was too weak grows at the switch.
Time is counted in samples.
"""

import math
from dataclasses import dataclass

from loopwright.errors import TuningError
from loopwright.tuning.relay.bounds import Bounds
from loopwright.tuning.relay.probe import Answer
from loopwright.tuning.relay.signals import Sensor, Series

ASYMMETRY = 1.5  # of the two levels: unequal ones put the static gain into the record
HYSTERESIS = 3.0  # noise standard deviations each side of the centre
PEAK_ROOM = 0.5  # of the way from the centre to the PV limit: where the peaks are aimed
GUARD_ROOM = 0.7  # of that way: the relay switches early when the PV is heading further
GROWTH = 2.0  # the most that a level grows at once
PATIENCE = 3.0  # times the PV's usual time to answer: a leg that has not turned by then has gone wrong
ONE_SIDED = 0.25  # with less than this share of the reach on one side, the relay works on the other alone


@dataclass
class Leg:
    """`heading` is where the PV is to go, 1 or -1. `peak` is how far from the centre it got on the other side."""

    start: int
    heading: int
    level: float
    entry: float
    peak: float = -math.inf
    peak_time: int = 0
    turned: bool = False
    fastest: float = 0.0
    checked: int = 0
    end: int = 0


class Cycles:
    def __init__(self, bounds: Bounds, pv: Sensor, outputs: Series, answer: Answer) -> None:
        self._bounds, self._pv, self._outputs, self._origin = bounds, pv, outputs, answer.origin
        went = 1 if answer.moved > 0 else -1
        self.sign = went if answer.move > 0 else -went
        self.legs: list[Leg] = []  # those completed about the centre
        self.arrived = bounds.setpoint is None
        self.centre = answer.origin if bounds.setpoint is None else bounds.setpoint
        self.holding = bounds.output
        self.stretch = 0.0  # the hysteresis as a share of the peaks, when slower cycles are wanted
        self._lead = self._onset = max(answer.onset, 2)
        self._band = 0.1 * abs(answer.moved)
        self._flips = 0
        self._previous: Leg | None = None
        self._size = {-went: abs(answer.move), went: abs(answer.move) / ASYMMETRY}
        self._wanted: dict[int, float] = {}
        self._one_sided = bounds.reach(bounds.output, -answer.move) < ONE_SIDED * abs(answer.move)
        if self._one_sided and bounds.setpoint is None:
            self.centre += (0.5 if answer.levelled else 0.7) * answer.moved
            self._size[went] = abs(answer.move)
        here = answer.origin + answer.moved
        if (self.centre - here) * went > 0:
            self._size[went] = abs(answer.move)
            self._leg = Leg(len(pv), went, self._level(went), here, turned=True, checked=len(pv))
        else:
            self._leg = Leg(len(pv), -went, self._level(-went), here, checked=len(pv))

    def step(self) -> float:
        leg, now = self._leg, len(self._pv)
        window = max(1, self._lead // 8)
        slope = self._pv.slope(2 * window) * leg.heading
        ahead = (self._pv.level(window) - self.centre) * leg.heading + max(slope, 0.0) * (window - 1) / 2
        leg.fastest = max(leg.fastest, -slope)
        if -ahead > leg.peak - self._pv.noise:
            leg.peak, leg.peak_time = max(leg.peak, -ahead), now
        if not leg.turned and ahead + leg.peak > max(2 * HYSTERESIS * self._pv.noise / math.sqrt(window), self._band):
            self._turn()
        if leg.turned and (ahead >= self._hysteresis() or self._heading_out(ahead, slope)):
            self.arrived |= ahead >= 0 and (self.centre - self._origin) * leg.heading >= 0
            self._switch()
        elif not leg.turned or leg.peak_time == now:
            self._watch_coasting(-ahead, -slope)
        elif now - leg.checked >= (PATIENCE if self.arrived else 1.0) * max(self._lead, self._onset):
            self._watch_progress(ahead)
        return self._leg.level

    def _level(self, heading: int) -> float:
        return self._bounds.clamp(self.holding + self.sign * heading * self._size[heading])

    def _room(self, heading: int) -> float:
        return self._bounds.room(self.centre, heading)

    def _hysteresis(self) -> float:
        wanted = max(HYSTERESIS * self._pv.noise, self._band, self.stretch * self._leg.peak)
        return min(wanted, 0.7 * PEAK_ROOM * self._room(self._leg.heading))

    def _heading_out(self, ahead: float, slope: float) -> bool:
        """Whether the PV would pass the guard if the relay switched no sooner than now."""
        doubt = 2 * self._pv.noise / max(1, self._lead // 4) ** 1.5
        return ahead + max(slope - doubt, 0.0) * self._lead >= GUARD_ROOM * self._room(self._leg.heading)

    def _turn(self) -> None:
        """Learn from the peak how long the PV coasts, and how large the levels may be."""
        leg = self._leg
        leg.turned, leg.checked = True, len(self._pv)
        self._lead = max(leg.peak_time - leg.start, 2)
        drive = abs(self._outputs.mean(leg.start - self._lead, leg.start) - self.holding)
        if leg.peak <= 0 or not self.arrived:
            return
        rooms = {heading: PEAK_ROOM * self._room(heading) for heading in (1, -1)}
        self._wanted = {heading: drive * room / leg.peak for heading, room in rooms.items()}
        if self._wanted[leg.heading] < self._size[leg.heading]:
            self._size[leg.heading] = self._wanted[leg.heading]
            leg.level = self._level(leg.heading)

    def _switch(self) -> None:
        leg, now = self._leg, len(self._pv)
        leg.end = now
        if self.arrived and leg.peak > 0:
            self.legs.append(leg)
        if self._previous and self.centre != self._origin:
            self._learn_holding(self._previous, now)
        if self._wanted:
            self._resize()
        self._previous = leg
        self._leg = Leg(now, -leg.heading, self._level(-leg.heading), self._pv.latest, checked=now)

    def _resize(self) -> None:
        most = {h: min(self._wanted[h], self._bounds.reach(self.holding, self.sign * h)) for h in (1, -1)}
        strong = max((1, -1), key=lambda h: self._size[h] * most[h])
        largest = GROWTH * max(self._size.values())
        self._size[strong] = min(most[strong], largest, max(4 * most[-strong], self._size[strong]))
        self._size[-strong] = min(most[-strong], self._size[strong] / ASYMMETRY)
        self._wanted = {}

    def _learn_holding(self, first: Leg, now: int) -> None:
        """Over a whole cycle the mean output holds the mean PV; the way from the start scales that to the centre."""
        swing = abs(first.peak + self._leg.peak)
        if not abs(self._pv.latest - first.entry) < 0.5 * swing < math.inf:
            return
        output, pv = self._outputs.mean(first.start, now - 1), self._pv.mean(first.start, now)
        scale = min(max((self.centre - self._origin) / (pv - self._origin or math.inf), 0.5), 2.0)
        holding = self._bounds.clamp(self._bounds.output + (output - self._bounds.output) * scale)
        span = abs(self._level(1) - self._level(-1))
        for heading in (1, -1):
            self._size[heading] = max(self.sign * heading * (self._level(heading) - holding), 0.1 * span)
        self._wanted = {h: min(size, GROWTH * self._size[h]) for h, size in self._wanted.items()}
        self.holding = holding

    def _watch_coasting(self, behind: float, speed: float) -> None:
        """The PV is still going the wrong way. If that lasts, the level is too weak or the sign is wrong."""
        leg, now = self._leg, len(self._pv)
        usual = max(self._lead, self._onset)
        urgent = behind + speed * self._lead / 2 > GUARD_ROOM * self._room(-leg.heading) and speed > 0.9 * leg.fastest
        if now - leg.checked < (1.2 if urgent else PATIENCE) * usual:
            return
        leg.checked = now
        braking = 0.1 * leg.fastest < speed < 0.8 * leg.fastest
        if braking and self._push(GROWTH):
            return
        if self._one_sided and self.sign * leg.heading * (leg.level - self._bounds.output) <= 0 and not self.legs:
            raise TuningError(
                f"the PV did not come back in {(now - leg.start) * self._bounds.dt:.3g} s with the output at its limit "
                f"of {leg.level:g}. Tune further from that limit: give a setpoint, or start from another output."
            )
        if self._flips == 2:
            raise TuningError(
                "the PV does not follow the output: it kept its course whichever way the output moved. "
                "Let the process settle, check the actuator and the sensor, or raise tune.amplitude."
            )
        self._flips += 1
        self.sign, self._previous, self._wanted = -self.sign, None, {}
        self.legs.clear()
        self._onset = max(self._onset, (now - leg.start) // 2)
        self._leg = Leg(now, leg.heading, self._level(leg.heading), self._pv.latest, checked=now)

    def _watch_progress(self, ahead: float) -> None:
        """The PV has turned but not crossed: give it more output while that is safe, or settle for where it has got."""
        leg, now = self._leg, len(self._pv)
        span = now - leg.checked
        leg.checked = now
        gained = 2 * self._pv.slope(max(span // 2, 1)) * leg.heading * max(span // 2, 1)
        missing = self._hysteresis() - ahead
        if self.arrived and missing < gained:
            return
        covered = ahead + max(leg.peak, 0.0) if self.arrived else ahead + abs(self.centre - self._origin)
        allowed = (covered - ahead + PEAK_ROOM * self._room(leg.heading)) / max(covered + 2 * gained, 1e-300)
        if allowed <= 1 or self._push(min(allowed, GROWTH)):
            return
        if self.arrived:
            self.centre += leg.heading * (ahead - 0.4 * covered) if covered * 0.4 > ahead else 0.0
            self._band = min(self._band, 0.1 * covered)
            self._switch()
            return
        third = (now - leg.start) // 3
        if self._pv.slope(max(third // 2, 1)) * leg.heading * 12 * third < -ahead and third >= 2 * self._onset:
            raise TuningError(
                f"the setpoint {self.centre:g} is out of reach: at an output of {leg.level:g} the PV levels off near "
                f"{self._pv.level(span):.4g}. {self._bounds.more_output(self.sign * leg.heading)}, "
                "or tune at a setpoint that the process can hold."
            )

    def _push(self, factor: float) -> bool:
        """Strengthen the present level; False if it is at its bound."""
        leg = self._leg
        if self._bounds.reach(leg.level, self.sign * leg.heading) <= 0:
            return False
        self._size[leg.heading] = max(self._size[leg.heading], 0.1 * self._size[-leg.heading]) * factor
        self._wanted = {}
        leg.level = self._level(leg.heading)
        return True
