"""What a simulated plant has to offer, be it one of ours or a class of your own."""

from typing import Protocol


class Plant(Protocol):
    @property
    def pv(self) -> float:
        """The true value now, before any sensor effect."""

    def advance(self, u: float, span: float) -> None:
        """Move on by `span` seconds with the input held at `u`. The span may differ from call to call."""
