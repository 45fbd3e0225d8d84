"""What every layout of a file is turned into: named series of cells, each with the times of its values."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import chain, compress, islice
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from loopwright.recordings.cells import is_clock, is_stamp, is_text, is_value
from loopwright.recordings.options import quoted

JOINT = "\0"  # a column is kept as a few long strings, at a tenth of the memory of a string for each cell
CHUNK = 6_000  # cells held at a time; more would keep the garbage collector busy


class Kind(StrEnum):
    COLUMN = "column"  # of a table
    TAG = "tag"  # has rows of its own
    FIELD = "field"  # written as name=value


@dataclass(frozen=True)
class Column:
    """A series that a file offers, before its cells are read."""

    kind: Kind
    number: int  # from 1, for a column of a table; otherwise 0
    name: str
    unit: str
    example: str
    stamps: bool  # holds dates or clock times
    clock: bool  # holds clock times
    wordy: bool  # holds text
    group: str = ""  # what a field belongs to, such as "extruder" in "extruder: temp=200"
    time: "Column | None" = None  # where the layout says which times belong to it

    @classmethod
    def of(cls, kind: Kind, name: str, cells: list[str], number: int = 0, unit: str = "", group: str = "") -> Self:
        """Described by its first `cells`."""
        if name.endswith((")", "]")) and (opening := max(name.rfind("("), name.rfind("["))) >= 0:
            unit = name[opening + 1 : -1]
        values = [cell for cell in cells if is_value(cell)]
        example = next(iter(values or filter(None, cells)), "")
        stamps = 2 * sum(map(is_stamp, values)) > len(values)
        clock, wordy = stamps and is_clock(values), not values and is_text(example)
        return cls(kind, number, name, quoted(unit.strip("()[]- "))[1:-1], example, stamps, clock, wordy, group)

    @property
    def title(self) -> str:
        return f"{self.group}.{self.name}" if self.group else self.name

    def __str__(self) -> str:
        parts = self.kind, self.number or "", self.name and quoted(self.title)
        return " ".join(str(part) for part in parts if part)


@dataclass(frozen=True)
class Cells:
    """One column's cells, in chunks joined by JOINT, and the line of each."""

    column: Column
    chunks: list[str]
    lines: NDArray[np.int64]

    @classmethod
    def of(cls, column: Column, cells: Iterable[str], lines: ArrayLike) -> Self:
        rest = iter(cells)
        chunks = [JOINT.join(batch) for batch in iter(lambda: list(islice(rest, CHUNK)), [])]
        return cls(column, chunks, np.asarray(lines, dtype=np.int64))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(chunk.split(JOINT) for chunk in self.chunks)

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(self.column, self.chunks + other.chunks, np.append(self.lines, other.lines))

    def where(self, kept: NDArray[np.bool_], column: Column | None = None) -> "Cells":
        return Cells.of(column or self.column, compress(self, kept), self.lines[kept])

    def place(self, index: int) -> str:
        """The line and the content of a cell, for a message."""
        return f"line {self.lines[index]}: {quoted(next(islice(self, int(index), None)))}"


@dataclass(frozen=True)
class Series:
    """A signal's values and, cell for cell, their times and dates. Signals that share rows share their `lines`."""

    values: Cells
    time: Cells | None = None
    date: Cells | None = None

    def where(self, kept: NDArray[np.bool_], column: Column | None = None) -> "Series":
        time, date = (cells and cells.where(kept) for cells in (self.time, self.date))
        return Series(self.values.where(kept, column), time, date)

    def filled(self) -> "Series":
        return self.where(np.array([bool(cell.strip()) for cell in self.values], bool))


@dataclass(frozen=True)
class Choice:
    """A signal, and the columns that hold its times and dates."""

    values: Column
    time: Column | None
    date: Column | None

    def __iter__(self) -> Iterator[Column]:
        return filter(None, (self.values, self.time, self.date))

    def among(self, cells: dict[Column, Cells]) -> Series:
        time, date = (cells[column] if column else None for column in (self.time, self.date))
        return Series(cells[self.values], time, date)


class Layout(Protocol):
    columns: list[Column]

    def series(self, choices: list[Choice]) -> list[Series]:
        """Reads the chosen signals. It may be called once."""
