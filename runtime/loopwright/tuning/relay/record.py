"""The raw record of a relay test. Standard library only: the control process builds it."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Record:
    """`pv[k]` was read at the time k * dt, and `output[k]` was then held until the next sample.

    A missed or bad reading is NaN. `before` is the output before the first sample, if that is known. `setpoint` is
    where the test was asked to go first, `arrival` the sample at which it got there, and `failure` why it ended early.
    """

    dt: float
    output: tuple[float, ...]
    pv: tuple[float, ...]
    before: float | None = None
    output_limits: tuple[float, float] | None = None
    setpoint: float | None = None
    failure: str | None = None
    arrival: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.dt < math.inf:
            raise ValueError(f"dt must be a finite time above 0, not {self.dt}")
        if len(self.output) != len(self.pv):
            raise ValueError(f"a record needs one output for each PV, not {len(self.output)} for {len(self.pv)}")

    @property
    def duration(self) -> float:
        return len(self.pv) * self.dt
