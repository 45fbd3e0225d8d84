"""How many cycles a test needs: the fewest that pin the model down."""

from collections.abc import Generator

from loopwright.tuning.relay.cycles import Cycles
from loopwright.tuning.relay.signals import Sensor, Series
from loopwright.tuning.relay.sketch import needs_slower_cycles

FEWEST_LEGS = 3  # with the probe, two whole cycles
FAR_LEGS = 5  # far from the start the plant may be another one, so these cycles must be enough by themselves
SLOW_LEGS = 4
MOST_LEGS = 20  # the error falls as the root of the length, so more would gain little
INFORMATION = 2e4  # the sum of (swing / noise)^2 over the samples that gives the gain at this frequency within 0.7 %


class Schedule:
    """Runs the cycles. `share` is how much of them is done, and reaches 1 at the switch that ends the test."""

    def __init__(self, cycles: Cycles, pv: Sensor, outputs: Series, far: bool) -> None:
        self.cycles, self._pv, self._outputs = cycles, pv, outputs
        self.share = 0.0
        self._wanted, self._counted = FAR_LEGS if far else FEWEST_LEGS, 0
        self._sketch: Generator[None, None, bool] | None = None
        self._sketched = False

    def step(self) -> float:
        output, legs = self.cycles.step(), self.cycles.legs
        if self._sketch:
            self._go_on_sketching(self._sketch)
        elif not self._sketched and len(legs) >= FEWEST_LEGS - 1 and self.cycles.turned:
            self._sketched = True
            self._sketch = needs_slower_cycles(self._pv, self._outputs, sum(leg.end - leg.start for leg in legs[-2:]))
        elif len(legs) != self._counted:
            self._counted = len(legs)
            information = sum((leg.end - leg.start) * leg.peak**2 / 2 for leg in legs)
            if len(legs) >= self._wanted and not self.cycles.creeping and information < INFORMATION * self._pv.noise**2:
                self._wanted = min(len(legs) + 1, MOST_LEGS)
            self.share = len(legs) / self._wanted
        return output

    def _go_on_sketching(self, sketch: Generator[None, None, bool]) -> None:
        try:
            next(sketch)
        except StopIteration as verdict:
            self._sketch = None
            if verdict.value and not self.cycles.creeping and self.cycles.slow_down():
                self._wanted += SLOW_LEGS
