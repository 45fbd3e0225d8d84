"""What a rule returns when its gains come with a warning."""

from dataclasses import dataclass

from loopwright.control.gains import Gains


@dataclass(frozen=True)
class Advice:
    gains: Gains
    warnings: tuple[str, ...] = ()
