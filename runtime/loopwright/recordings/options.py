"""What a user can say about a file, the limits on its size, and the account of how it was read."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import SupportsInt

from loopwright.errors import InputError

MIN_SAMPLES = 20  # a model and its starting state have up to seven unknowns
MAX_ROWS = 2_000_000  # twice the million that must be quick, and still within the memory of a Raspberry Pi
MAX_BYTES = 300_000_000  # of a text file, or of a workbook once unpacked
MAX_COLUMNS = 2_000  # more tags than any trend export holds
MAX_TAGS = 20_000  # in rows or fields, where a file may hold all that a plant logs

Row = tuple[int, list[str]]  # the line number and the cells


class TimeUnit(StrEnum):
    NS = "ns"
    US = "us"
    MS = "ms"
    S = "s"
    MIN = "min"
    H = "h"
    D = "d"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


@dataclass(frozen=True)
class ReadOptions:
    """One field for each flag. None leaves the matter to the file."""

    time: str | None = None
    op: str | None = None
    pv: str | None = None
    interval: float | None = None
    step: float | None = None
    step_at: float | None = None
    output_before: float | None = None
    limits: tuple[float, float] | None = None
    time_unit: TimeUnit | None = None
    start: float | None = None
    end: float | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"--{name.replace('_', '-')} must be a finite number, not {value}")
        if self.interval is not None and self.interval <= 0:
            raise InputError(f"--interval must be above 0, not {self.interval:g}")
        if self.interval is not None and self.time is not None:
            raise InputError("give --time or --interval, not both")
        if self.interval is not None and self.time_unit is not None:
            raise InputError("--time-unit describes a time column; --interval is always in seconds")
        if self.step is not None and self.op is not None:
            raise InputError("give --op or --step, not both")
        if self.limits is not None and not -math.inf < self.limits[0] < self.limits[1] < math.inf:
            raise InputError("--limits takes LOW,HIGH, two finite numbers with the lower first, such as 0,100")
        if self.step == 0:
            raise InputError("--step is the change of the output, and cannot be 0")
        if self.step_at is not None and self.step is None:
            raise InputError("--step-at needs --step, the size of the step")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise InputError(f"--start ({self.start:g}) must come before --end ({self.end:g})")


@dataclass
class Remarks:
    """Notes say how the file was understood; warnings, what was left out or may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def quoted(text: str) -> str:
    """Text from a file, short enough for a message and without control characters."""
    shown = "".join(character if character.isprintable() else " " for character in text.strip()[:61])
    return f'"{shown}"' if len(shown) <= 60 else f'"{shown[:57]}..."'


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"
