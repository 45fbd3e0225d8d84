"""The final control element, with what makes real ones hard to control."""

import math
from dataclasses import dataclass
from typing import Literal

Characteristic = Literal["linear", "equal-percentage", "quick-opening"]


@dataclass(frozen=True)
class Valve:
    """All in the units of the output; `rate_limit` is per second. A characteristic needs a `travel`."""

    stiction: float = 0.0
    backlash: float = 0.0
    rate_limit: float | None = None
    travel: tuple[float, float] | None = None
    characteristic: Characteristic = "linear"
    rangeability: float = 50.0

    def __post_init__(self) -> None:
        if self.characteristic != "linear" and self.travel is None:
            raise ValueError("a characteristic needs the valve's travel, as in travel = [0, 100]")

    def target(self, command: float, last: float) -> float:
        """Where the stem goes from `last`: nowhere until the command has taken up the play and beaten the friction."""
        slack = self.backlash / 2
        if abs(command - last) <= slack + self.stiction:
            return last
        target = command - math.copysign(slack, command - last)
        return min(max(target, self.travel[0]), self.travel[1]) if self.travel else target

    def flow(self, position: float) -> float:
        """What the plant receives, on the scale of the travel."""
        if self.characteristic == "linear" or self.travel is None:
            return position
        low, high = self.travel
        lift = min(max((position - low) / (high - low), 0.0), 1.0)
        if self.characteristic == "quick-opening":
            return low + (high - low) * math.sqrt(lift)
        # The textbook R^(lift - 1), shifted so that a shut valve passes nothing.
        return low + (high - low) * (math.pow(self.rangeability, lift) - 1) / (self.rangeability - 1)
