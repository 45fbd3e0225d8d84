"""Pulses that grow in length and height until the estimate shows how the PV answers. Time is counted in samples."""

from loopwright.errors import TuningError
from loopwright.tuning.relay.bounds import USUAL_MOVE, Bounds
from loopwright.tuning.relay.signals import Sensor

LISTEN = 8  # samples before the first pulse, which show that the PV is there and within its limits
FIRST_PULSE = (4, 1 / 24)  # samples, which outlast the median of the readings; and its share of the usual move
LONGER = 1.3  # each pulse than the last: no delay fits two pulses but the true one, and no time scale is skipped
# Up to the usual move, and beyond it. What enters a dead time cannot be taken back, so the whole span takes thousands
# of samples to reach; a slow process loses little by that, since its answer grows as the square of the time.
HIGHER = (1.6, 1.2)
LONGEST_DELAY = 600.0  # seconds: a process that has hidden longer pulses is slow, and not just far away
NOTICED, TOO_FAR = 0.08, 0.25  # of the way to a PV limit: the pulses grow no higher; they are halved
# The test gives up once the pulses add up to this many seconds of the whole span: if the PV lies still, and if it moves
# by itself. Even a heated floor shows in that time, and a heater whose sensor has fallen out should get no more.
PATIENCE = (1800.0, 7200.0)
FEWEST_WAITED = (400, 20_000)  # samples, likewise, so that a very slow scan still sees a long delay out
STILL = 6.0  # times its noise: a PV that has stayed within this has not moved


class Probe:
    """Each pulse is to the other side of the starting output, or back to it where there is no room on that side."""

    def __init__(self, bounds: Bounds, pv: Sensor) -> None:
        self._bounds, self._pv = bounds, pv
        self.side = 1 if bounds.reach(bounds.output, 1) >= 0.999 * bounds.reach(bounds.output, -1) else -1
        self._most = bounds.reach(bounds.output, self.side)
        self._usual = min(self._most, USUAL_MOVE * bounds.span)
        self._length, self.height = float(FIRST_PULSE[0]), FIRST_PULSE[1] * self._usual
        self.start, self._end = LISTEN, LISTEN + self._length  # of this pulse
        self._used = 0.0  # the most of the PV's room that this pulse has seen used
        self._dose = self._furthest = 0.0

    @property
    def is_slow(self) -> bool:
        """Whether the pulses have outlasted any dead time or inverse response."""
        return self._length * self._bounds.dt >= LONGEST_DELAY

    def resume(self, output: float, held: int) -> None:
        """Go on with the reverse of an `output` that was `held` for so long."""
        move = output - self._bounds.output
        self.side, self._length, self._end = 1 if move > 0 else -1, max(self._length, held), len(self._pv)
        self.height, self._used = max(self.height, abs(move)), NOTICED

    def step(self) -> float:
        used = self._room_used()
        if used > TOO_FAR >= self._used:
            self.height /= 2
        self._used = max(self._used, used)
        if len(self._pv) >= self._end:
            self._next_pulse()
        self._check_patience()
        return self._bounds.clamp(self._bounds.output + self.side * self.height)

    def _next_pulse(self) -> None:
        if self._used < NOTICED:
            quick, slow = (self.height * factor for factor in HIGHER)
            usual = self._most if self.is_slow else self._usual
            self.height = min(max(min(quick, usual), slow), self._most)
        self.side, self._used = -self.side, 0.0
        self._length *= LONGER
        self.start, self._end = len(self._pv), self._end + self._length

    def _room_used(self) -> float:
        """The share of its room that the PV has covered, less what a steady drift or noise would explain."""
        pv, length = self._pv, round(self._length)
        window = max(length // 8, 1)
        now, before, earlier = (pv.level(window, ago) for ago in (0, length, 2 * length))
        moved, bend = now - pv.origin, now - 2 * before + earlier
        room = self._bounds.room(pv.origin, moved)
        return (min(abs(moved), abs(bend)) - STILL * pv.noise / window**0.5) / room if moved * bend > 0 < room else 0.0

    def _check_patience(self) -> None:
        bounds, pv, now = self._bounds, self._pv, len(self._pv)
        self._dose += max(self.height / bounds.span, USUAL_MOVE) * bounds.dt / 2
        self._furthest = max(self._furthest, abs(pv.latest - pv.origin))
        noise = pv.noise
        moving = self._furthest > STILL * noise
        if now < max(FEWEST_WAITED[moving], bounds.wait) or self._dose < PATIENCE[moving]:
            return
        tried = f"in {now * bounds.dt:.3g} s, with pulses of up to {self.height:.3g} on the output"
        if moving:
            raise TuningError(
                f"the PV drifted by {self._furthest:.3g} {tried}, but did not follow them. Check the actuator, "
                "tune while the process is less disturbed, or raise tune.timeout if it is very slow."
            )
        raise TuningError(
            f"the PV moved only {self._furthest:.2g} {tried}: too little to tell from its noise of {noise:.2g}. "
            f"{bounds.more_output(self.side)}, check that the actuator is enabled and the sensor in place, "
            "or raise tune.timeout if the process is slow."
        )
