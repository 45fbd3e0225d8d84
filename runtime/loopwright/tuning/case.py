"""A plant to be tuned, in each of the forms that a rule may ask for."""

from dataclasses import dataclass, replace

from loopwright.tuning.models import FOPTD, Conditions, Model


@dataclass(frozen=True)
class Case:
    """A rule that knows nothing of sampling or of the PV filter gets both as added dead time."""

    plant: Model
    plant_foptd: FOPTD
    conditions: Conditions

    def model(self) -> Model:
        """The full model, for a rule that treats sampling and the filter itself."""
        return self.plant.delayed(self.conditions.delay)

    def foptd(self) -> FOPTD:
        return replace(self.plant_foptd, delay=self.plant_foptd.delay + self.conditions.added_delay)
