"""Plant models. Time is in seconds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Model:
    """num(s) / den(s) * exp(-delay s), coefficients from the highest power of s down."""

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay: float = 0.0


@dataclass(frozen=True)
class FOPTD:
    """gain * exp(-delay s) / (lag s + 1)."""

    gain: float
    lag: float
    delay: float
