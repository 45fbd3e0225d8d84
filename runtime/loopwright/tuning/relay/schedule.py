"""How many cycles a test needs: the fewest that pin the model down."""

from collections.abc import Generator

from loopwright.tuning.relay.cycles import Cycles
from loopwright.tuning.relay.rough_model import needs_slow_movement
from loopwright.tuning.relay.signals import Sensor, Series

FEWEST_LEGS = 3  # with the probe, two whole cycles
BRIEF_PROBE = 0.4  # of a period: a probe this short has shown little, and a further leg makes up for it
ROUGH_FIT_SAMPLES = 20  # scans over which the rough fit is spread
FAR_LEGS = 4  # far from the start the plant may be another one, so these cycles must be enough by themselves
# Slow movement comes from leaning the cycles, since weaker and slower ones would be lost in the backlash of a valve.
LEANS = 4
LEAN_PERIODS = 2.0  # each; to and fro is then a quarter of the frequency of the cycles
MOST_LEGS = 20  # the error falls as the root of the length, so more would gain little
INFORMATION = 2e4  # the sum of (swing / noise)^2 over the samples that gives the gain at this frequency within 0.7 %
FAR_SHARE = 0.25  # of that, where the way to a setpoint has told most of it


class Schedule:
    """Runs the cycles. `share` is how much of them is done, and reaches 1 at the switch that ends the test."""

    def __init__(self, cycles: Cycles, pv: Sensor, outputs: Series, far: bool) -> None:
        self.cycles, self._pv, self._outputs = cycles, pv, outputs
        self.share = 0.0
        self._wanted, self._counted = FAR_LEGS if far else FEWEST_LEGS, 0
        self._needed = INFORMATION * (FAR_SHARE if far else 1.0)
        self._far = far  # the way to a setpoint was slow movement enough
        self._period = 0
        self._rough_fit: Generator[None, None, bool] | None = None
        self._leaning_since = 0

    def step(self) -> float:
        output, legs = self.cycles.step(), self.cycles.legs
        if len(legs) < self._counted:  # the cycles have begun again
            self._counted = self._period = self._leaning_since = 0
            self._rough_fit = None
        if self._rough_fit:
            self._go_on_fitting(self._rough_fit)
        elif not (self._period or self._far) and len(legs) >= FEWEST_LEGS - 1 and self._time_to_fit():
            self._period = sum(leg.end - leg.start for leg in legs[-2:])
            if legs[0].start < BRIEF_PROBE * self._period:
                self._wanted += 1
            self._rough_fit = needs_slow_movement(self._pv, self._outputs, self._period, self.cycles.sign)
        elif len(legs) != self._counted:
            self._counted = len(legs)
            if len(legs) >= FEWEST_LEGS and self._too_noisy():
                self.cycles.widen()
                self._wanted = max(self._wanted, min(len(legs) + 1, MOST_LEGS))
            self.share = min(len(legs) / self._wanted, self._lean())
        return output

    def _time_to_fit(self) -> bool:
        """As late in the last leg as leaves time to finish it."""
        last = self.cycles.legs[-1]
        return self.cycles.turned or len(self._pv) + ROUGH_FIT_SAMPLES >= last.end + 0.8 * (last.end - last.start)

    def _go_on_fitting(self, rough_fit: Generator[None, None, bool]) -> None:
        try:
            next(rough_fit)
            next(rough_fit)
        except StopIteration as verdict:
            self._rough_fit = None
            self._leaning_since = len(self._pv) if verdict.value and not self.cycles.creeping else 0

    def _too_noisy(self) -> bool:
        information = sum((leg.end - leg.start) * leg.peak**2 / 2 for leg in self.cycles.legs)
        return information < self._needed * self._pv.noise**2 and not self.cycles.creeping

    def _lean(self) -> float:
        """Lean the cycles to each side in turn, if that is needed, and return the share of it that is done."""
        if not self._leaning_since or len(self.cycles.legs) < 2:
            return 1.0
        done = (len(self._pv) - self._leaning_since) / (LEAN_PERIODS * self._period)
        self.cycles.lean(-1 if int(done) % 2 else 1)
        return done / LEANS
