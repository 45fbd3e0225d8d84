"""Controller gains in ideal form, and conversions from the forms that PLC blocks use."""

import math
from dataclasses import dataclass, fields
from typing import Self

FILTER_N = 10.0  # the usual choice for `Gains.n`


@dataclass(frozen=True)
class Gains:
    """u = kp * ((b r - y) + 1/ti * integral(r - y) + td * d(c r - y)/dt), with times in seconds.

    `kp` is in output units per PV unit and has the sign of the process gain. An infinite `ti`, the default, means no
    integral action. The setpoint weights `b` and `c` may exceed 1. The derivative is filtered with the time td / n,
    which caps its gain at n * kp.
    """

    kp: float
    ti: float = math.inf
    td: float = 0.0
    b: float = 1.0
    c: float = 0.0
    n: float = FILTER_N

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, float(getattr(self, field.name)))
        if not math.isfinite(self.kp) or self.kp == 0:
            raise ValueError(f"kp must be a finite number other than 0, not {self.kp:g}")
        if not self.ti > 0:
            raise ValueError(f"ti must be above 0, not {self.ti:g}; to switch integral action off, leave ti out")
        for name in ("td", "b", "c"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be a finite number, 0 or more, not {getattr(self, name):g}")
        if not 0 < self.n < math.inf:
            raise ValueError(f"n must be a finite number above 0, not {self.n:g}")
        if not all(
            map(math.isfinite, (self.ki, self.kd, self.kp * self.b, self.kp * self.c * self.n, self.td / self.n))
        ):
            raise ValueError("these gains are too large to compute with")

    @property
    def ki(self) -> float:
        """The integral gain of the parallel form, kp / ti."""
        return self.kp / self.ti

    @property
    def kd(self) -> float:
        """The derivative gain of the parallel form, kp * td."""
        return self.kp * self.td

    @classmethod
    def from_parallel(cls, kp: float, ki: float = 0.0, kd: float = 0.0, *, b: float = 1.0, c: float = 0.0) -> Self:
        """From u = kp e + ki integral(e) + kd de/dt."""
        if kp == 0 or ki / kp < 0 or kd / kp < 0:
            raise ValueError(f"kp must not be 0, and ki and kd must have its sign; got {kp:g}, {ki:g}, {kd:g}")
        return cls(kp, kp / ki if ki else math.inf, abs(kd / kp), b, c)

    @classmethod
    def from_series(cls, kp: float, ti: float = math.inf, td: float = 0.0, *, b: float = 1.0, c: float = 0.0) -> Self:
        """From the interacting form kp (1 + 1/(ti s)) (1 + td s)."""
        series = cls(kp, ti, td)
        factor = 1 + series.td / series.ti
        return cls(kp * factor, ti * factor, td / factor, b, c)

    @classmethod
    def from_band(
        cls, band: float, ti: float = math.inf, td: float = 0.0, *, pv_span: float = 100.0, output_span: float = 100.0
    ) -> Self:
        """From a proportional band: the error, in per cent of `pv_span`, that moves the output by `output_span`.

        Give a negative band for a process whose PV falls when the output rises.
        """
        if band == 0 or not pv_span > 0 or not output_span > 0:
            raise ValueError("the band must not be 0, and both spans must be above 0")
        return cls(100 * output_span / (band * pv_span), ti, td)
