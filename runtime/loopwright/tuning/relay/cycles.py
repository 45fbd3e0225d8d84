"""The relay itself: it drives the PV to and fro about a centre, sizing its levels to the room that the PV has.

A leg is the time from one switch to the next. The PV first coasts on, then turns, and then crosses the centre. Its peak
is known at the turn: a level that was too strong shrinks there and then, and one that was too weak grows at the switch.
Time is counted in samples.
"""

import math
from dataclasses import dataclass

from loopwright.errors import TuningError
from loopwright.tuning.relay.approach import Arrival
from loopwright.tuning.relay.bounds import PEAK_ROOM, Bounds
from loopwright.tuning.relay.probe import Answer
from loopwright.tuning.relay.signals import Sensor, Series

ASYMMETRY = 1.5  # of the two levels: unequal ones put the static gain into the record
MOST_ASYMMETRY = 4.0  # where a limit cramps one level; more would only lengthen the cycle
HYSTERESIS = 3.0  # noise standard deviations each side of the centre
BAND = 0.1  # of the PV's first answer: the least hysteresis, for a sensor whose noise is not white
WIDE = 12.0  # noise standard deviations: the widest hysteresis for a faint swing
GUARD_ROOM = 0.7  # of the way from the centre to the PV limit: the relay switches early when the PV is heading further
GROWTH = 2.0  # the most that a level grows at once
SHRINK = 5.0  # and the most that it shrinks
PATIENCE = 3.0  # times the PV's usual time to answer: a leg that has not moved on by then has gone wrong
LEAN = 0.55  # of the peaks: how far the cycles lean to either side, for a plant that needs slow movement too
FORESIGHT = 0.25  # of the coasting time: enough to damp the cycles, and too little to make the relay chatter
WORSE = 1.5  # times its speed before the sign was flipped: a PV that runs away this fast shows the flip was wrong
MOST_FALSE_STARTS = 2  # cycles about a wrong holding output are begun again, since a valve may be steeper elsewhere
MOST_FLIPS = 2  # of the gain's sign: one to mend a wrong guess, and one to mend a wrong flip


@dataclass
class Leg:
    """`heading` is where the PV is to go, 1 or -1. `peak` is how far from the centre it got on the other side."""

    start: int
    heading: int
    level: float
    entry: float
    checked: int
    peak: float = -math.inf
    peak_time: int = 0
    turned: bool = False
    fastest: float = 0.0
    end: int = 0


class Cycles:
    """Starts from the probe's answer about the PV that it found, or from an `arrival` elsewhere."""

    def __init__(self, bounds: Bounds, pv: Sensor, outputs: Series, answer: Answer, arrival: Arrival | None) -> None:
        self._bounds, self._pv, self._outputs, self._origin = bounds, pv, outputs, answer.origin
        self.legs: list[Leg] = []
        self.creeping = False  # the PV does not come back, so each cycle uses up some of its room
        self._arrived = arrival is not None
        self._previous: Leg | None = None
        self._wanted: dict[int, float] = {}
        self._false_starts = 0
        self._strength = 0.0  # the last peak, over the move of the output that caused it
        self._offset = self._foresight = 0.0
        self._flips, self._speed_at_flip = 0, math.inf
        if arrival:
            self._centre, self._holding, self.sign = arrival.centre, arrival.holding, arrival.sign
            self._lead = self._usual = arrival.lead
            self._band = BAND * min(arrival.swing, self._room(1), self._room(-1))
            self._size = dict.fromkeys((1, -1), arrival.size)
            self._wanted = dict(self._size)
            self._resize()
            self._leg = self._new_leg(1 if pv.latest < self._centre else -1)
            self._leg.turned = True
        else:
            went = 1 if answer.moved > 0 else -1
            self._centre, self._holding, self.sign = answer.origin, bounds.output, went if answer.move > 0 else -went
            self._lead = max(answer.onset, 2)
            self._usual = max(self._lead, min(answer.age // 2, 2 * self._lead + 20))
            self._band = BAND * abs(answer.moved)
            self._size = {-went: abs(answer.move), went: abs(answer.move) / ASYMMETRY}
            self._leg = self._new_leg(-went)
        self._aim = bounds.aim(arrival.swing if arrival else abs(answer.moved), self._centre - answer.origin, pv.noise)

    @property
    def turned(self) -> bool:
        return self._leg.turned

    def lean(self, side: int) -> None:
        """Cycle to one side of the centre, and switch ahead of the PV so that the cycles die down there."""
        if not self._offset:
            self._offset = LEAN * min(
                max(leg.peak for leg in self.legs[-2:]), PEAK_ROOM * min(map(self._room, (1, -1)))
            )
            self._foresight = FORESIGHT * self._lead
        self._offset = math.copysign(self._offset, side)

    def widen(self) -> None:
        """A swing that hardly clears the noise gains more from a wider hysteresis than from further cycles."""
        self._band = max(self._band, min(2 * self._band + self._pv.noise, WIDE * self._pv.noise))

    def step(self) -> float:
        leg, now = self._leg, len(self._pv)
        window = max(1, self._lead // 8)
        noise = self._pv.noise_of_mean(window)
        slope = self._pv.slope(2 * window) * leg.heading
        ahead = (self._pv.level(window) - self._centre) * leg.heading + max(slope, 0.0) * (window - 1) / 2
        leg.fastest = max(leg.fastest, -slope)
        if -ahead > leg.peak - noise:
            leg.peak, leg.peak_time = max(leg.peak, -ahead), now
        if not leg.turned and ahead + leg.peak > max(2 * HYSTERESIS * noise, self._band):
            self._turn()
        hysteresis = min(max(HYSTERESIS * noise, self._band), 0.7 * PEAK_ROOM * self._room(leg.heading))
        hysteresis += self._offset * leg.heading
        if leg.turned and (ahead + slope * self._foresight >= hysteresis or self._heading_out(ahead, slope)):
            self._switch()
        elif not leg.turned or (leg.peak_time == now and (not self._arrived or slope < 0 < leg.peak)):
            self._watch_coasting(-ahead, -slope)
        elif now - leg.checked >= self._patience():
            self._watch_progress(ahead, hysteresis)
        return self._leg.level

    def _new_leg(self, heading: int) -> Leg:
        return Leg(len(self._pv), heading, self._level(heading), self._pv.latest, checked=len(self._pv))

    def _level(self, heading: int) -> float:
        return self._bounds.clamp(self._holding + self.sign * heading * self._size[heading])

    def _room(self, heading: int) -> float:
        return self._bounds.room(self._centre, heading)

    def _patience(self) -> float:
        return PATIENCE * max(self._lead, self._usual)

    def _heading_out(self, ahead: float, slope: float) -> bool:
        """Whether the PV would pass the guard if the relay switched no sooner than now."""
        doubt = 2 * self._pv.noise / max(1, self._lead // 4) ** 1.5
        lead = max(self._lead, self._foresight / FORESIGHT)  # damped cycles understate how long a large move coasts
        return bool(ahead + max(slope - doubt, 0.0) * lead >= GUARD_ROOM * self._room(self._leg.heading))

    def _turn(self) -> None:
        """Learn from the peak how long the PV coasts, and how large the levels may be."""
        leg = self._leg
        leg.turned, leg.checked, self._speed_at_flip = True, len(self._pv), math.inf
        self._lead = max(leg.peak_time - leg.start, 2)
        drive = abs(self._outputs.mean(leg.start - 1, leg.start) - self._holding)
        if not self._previous:  # the probe's last stair had only begun to act
            drive = max(abs(self._outputs.mean(leg.start - self._lead, leg.start) - self._holding), drive / 4)
        if leg.peak > 0 and drive:
            # A wrong holding output makes one side look mild, so the stronger of the last two sides decides.
            strength, self._strength = max(leg.peak / drive, self._strength), leg.peak / drive
            for heading in (1, -1):
                fitting = min(PEAK_ROOM * self._room(heading), self._aim) / strength
                self._wanted[heading] = max(fitting, self._size[heading] / SHRINK)
            self._size[leg.heading] = min(self._size[leg.heading], self._wanted[leg.heading])
        leg.level = self._level(leg.heading)

    def _switch(self) -> None:
        leg = self._leg
        leg.end = len(self._pv)
        if self._previous or not self._arrived:  # a leg that began at an arrival has had no peak
            self.legs.append(leg)
        if self._previous and self._arrived:
            self._learn_holding(self._previous)
        if self._wanted:
            self._resize()
        self._previous, self._leg = leg, self._new_leg(-leg.heading)

    def _resize(self) -> None:
        most = {h: min(self._wanted[h], self._bounds.reach(self._holding, self.sign * h)) for h in (1, -1)}
        strong = max((1, -1), key=lambda h: self._size[h] * most[h])
        largest = (1.0 if self._offset else GROWTH) * max(self._size.values())
        self._size[strong] = min(most[strong], largest, max(MOST_ASYMMETRY * most[-strong], self._size[strong]))
        self._size[-strong] = min(most[-strong], self._size[strong] / ASYMMETRY)
        self._wanted = {}

    def _learn_holding(self, first: Leg) -> None:
        """Over a whole cycle the mean output holds the mean PV; the way from the start scales that to the centre."""
        if not abs(self._pv.latest - first.entry) < 0.3 * (first.peak + self._leg.peak):
            return
        now, start = len(self._pv), self._bounds.output
        output, pv = self._outputs.mean(first.start - 1, now - 1), self._pv.mean(first.start, now)
        scale = min(max((self._centre - self._origin) / (pv - self._origin or math.inf), 0.7), 1.5)
        low, high = sorted((first.level, self._leg.level))
        self._holding = min(max(start + (output - start) * scale, 0.9 * low + 0.1 * high), 0.1 * low + 0.9 * high)
        self._size = {leg.heading: abs(leg.level - self._holding) for leg in (first, self._leg)}
        self._wanted = {h: min(size, GROWTH * self._size[h]) for h, size in self._wanted.items()}

    def _watch_coasting(self, behind: float, speed: float) -> None:
        """The PV is still going the wrong way. If that lasts, the level is too weak or the sign is wrong."""
        leg, now = self._leg, len(self._pv)
        urgent = behind + speed * self._lead / 2 > GUARD_ROOM * self._room(-leg.heading) and (
            self._arrived or speed > 0.9 * leg.fastest
        )
        urgent |= speed > max(WORSE * self._speed_at_flip, 0.9 * leg.fastest)
        if now - leg.checked < self._patience() * ((0.1 if self._arrived else 0.4) if urgent else 1.0):
            return
        leg.checked = now
        braking = 0.1 * leg.fastest < speed < 0.8 * leg.fastest
        if (braking or self._arrived or (len(self.legs) > 0 and not urgent)) and self._push(GROWTH):
            return
        if self._arrived:  # the sign is known, so this is a plant that holds what it was given
            leg.turned |= speed <= 0.1 * leg.fastest
            if leg.turned:
                self._settle(-behind)
            return
        if self._flips == MOST_FLIPS:
            raise TuningError(
                "the PV does not follow the output: it kept its course whichever way the output moved. "
                "Let the process settle, check the actuator and the sensor, or raise tune.amplitude."
            )
        self._flips += 1
        self.sign, self._previous, self._wanted = -self.sign, None, {}
        self.legs.clear()
        self._offset = self._foresight = self._strength = 0.0
        self._speed_at_flip = max(speed, self._pv.noise / self._usual) if self._flips < MOST_FLIPS else math.inf
        self._usual = round(self._usual * 1.5)  # in case the plant was only slower than it seemed
        self._leg = self._new_leg(leg.heading)

    def _watch_progress(self, ahead: float, hysteresis: float) -> None:
        """The PV has turned but not crossed: give it more output while that is safe, or settle for where it has got."""
        leg, now = self._leg, len(self._pv)
        half = max((now - leg.checked) // 2, 1)
        leg.checked = now
        gained = 2 * half * self._pv.slope(half) * leg.heading
        if hysteresis - ahead < gained:
            return
        covered = ahead + leg.peak
        if self._push(1 + min(GROWTH - 1, (PEAK_ROOM * self._room(leg.heading) - ahead) / max(covered, 1e-300))):
            return
        self._settle(ahead)

    def _settle(self, ahead: float) -> None:
        """Move the centre to within the swing that the PV has shown, and switch."""
        leg = self._leg
        covered = ahead + leg.peak
        self.creeping |= self._arrived and (self._centre - self._origin) * leg.heading < 0
        self._centre += leg.heading * min(ahead - 0.4 * covered, 0.0)
        self._band = min(self._band, max(BAND * covered, 0.3 * self._band))
        leg.peak = 0.6 * covered
        self._switch()

    def _push(self, factor: float) -> bool:
        """Strengthen the present level; False if it is at its bound."""
        leg = self._leg
        if self._bounds.reach(leg.level, self.sign * leg.heading) <= 0:
            return False
        size = max(self._size[leg.heading], 0.25 * self._size[-leg.heading])
        if self._arrived:  # the holding output is only an estimate, and is likelier to be wrong than the size
            self._holding = self._bounds.clamp(self._holding + self.sign * leg.heading * size * (factor - 1) * 0.7)
            factor = 1 + 0.3 * (factor - 1)
            if self._bounds.setpoint is not None and self._false_starts < MOST_FALSE_STARTS and self._previous:
                self._false_starts, self._previous = self._false_starts + 1, None
                self.legs.clear()
        self._size[leg.heading] = size * factor
        self._wanted = {}
        leg.level = self._level(leg.heading)
        return True
