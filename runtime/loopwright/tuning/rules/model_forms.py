"""A plant to be tuned, in each of the forms that a rule may ask for."""

from dataclasses import dataclass, replace
from typing import TypeVar

from loopwright.errors import TuningError
from loopwright.tuning.analysis.margins import ultimate_point
from loopwright.tuning.analysis.reductions import IPTD, SOPTD, Ultimate, half_rule, reaction_curve, real_lags, to_soptd
from loopwright.tuning.models.plant import FOPTD, Conditions, Model

Reduced = TypeVar("Reduced", FOPTD, SOPTD, IPTD)


@dataclass(frozen=True)
class ModelForms:
    """A reduced model knows nothing of sampling or of the PV filter, so it gets both as added dead time."""

    plant: Model
    plant_foptd: FOPTD
    conditions: Conditions

    def model(self) -> Model:
        """The full model, for a rule that treats sampling and the filter itself."""
        return self.plant.delayed(self.conditions.delay)

    def ultimate(self) -> Ultimate:
        return Ultimate(*ultimate_point(self.model(), self.conditions.dt, pv_filter=self.conditions.pv_filter))

    def tangent(self) -> IPTD:
        return self._in_loop(reaction_curve(self.plant))

    def foptd(self) -> FOPTD:
        return self._in_loop(self.plant_foptd)

    def foptd_or_iptd(self) -> FOPTD | IPTD:
        return self.tangent() if self.plant.integrators else self.foptd()

    def half_rule_or_iptd(self) -> FOPTD | IPTD:
        return self.tangent() if self.plant.integrators else self._half_rule()

    def one_or_two_lags(self) -> FOPTD | SOPTD:
        second = to_soptd(self.plant)
        return self._in_loop(second) if second and real_lags(second.model) else self.foptd()

    def first_and_second_order(self) -> tuple[FOPTD, SOPTD]:
        """The second has a2 = 0 where the plant has no second-order form."""
        first, second = self._half_rule(), to_soptd(self.plant)
        return first, self._in_loop(second) if second else SOPTD(first.gain, 0.0, first.lag, first.delay)

    def _half_rule(self) -> FOPTD:
        try:
            return self._in_loop(half_rule(self.plant))
        except TuningError:
            return self.foptd()

    def _in_loop(self, model: Reduced) -> Reduced:
        return replace(model, delay=model.delay + self.conditions.added_delay)
