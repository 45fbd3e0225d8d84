"""The relay experiment. Standard library only: the control process imports it."""

from loopwright.tuning.relay.experiment import Phase, RelayTest

__all__ = ["Phase", "RelayTest"]
