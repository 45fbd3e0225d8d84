"""The table within a file's rows: where it starts and ends, what its columns are called, and their cells."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from loopwright.errors import InputError
from loopwright.recordings.cells import is_stamp, is_text, is_value, plain
from loopwright.recordings.columns import Column, roles
from loopwright.recordings.options import MAX_COLUMNS, MAX_ROWS, MIN_SAMPLES, Remarks, Row, counted, quoted

JOINT = "\0"  # a column is kept as a few long strings, at a tenth of the memory of a string for each cell
_SAMPLE_ROWS = 300  # reaches past the longest preamble that a logger writes
_RUN = 5  # this many rows of values in a row are data, and not a preamble's "Rate, 10"
_CHUNK = 6_000  # cells held at a time; more would keep the garbage collector busy
_RAGGED_SHARE = 0.02  # a few garbled lines happen on a serial port; more mean that the columns are misunderstood
_SUMMARY = re.compile(r"(grand )?(total|sum|average|avg|mean|min|max|count|std|median)[a-z]{0,4}:?", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    """One column's cells, in chunks joined by JOINT, and the line of each."""

    column: Column
    chunks: list[str]
    lines: NDArray[np.int64]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(chunk.split(JOINT) for chunk in self.chunks)

    def place(self, index: int) -> str:
        """The line and the content of a cell, for a message."""
        return f"line {self.lines[index]}: {quoted(next(islice(self, int(index), None)))}"


class Table:
    """Looks at the first rows to find `columns`; `collect` then reads the rest, once."""

    def __init__(self, rows: Iterator[Row], aligned: bool, remarks: Remarks) -> None:
        """`aligned` rows are parted by spaces, so that an empty cell leaves no trace."""
        self._remarks = remarks
        filled = (row for row in rows if "".join(row[1]).strip())
        sample = []
        for line, cells in islice(filled, _SAMPLE_ROWS):
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"line {line} is over the limit of {MAX_COLUMNS:,} columns; put one sample in a row")
            sample.append((line, [plain(cell) for cell in cells]))
        if not sample:
            raise InputError("the file is empty")
        headings, first = _layout([cells for _, cells in sample])
        data = [cells for _, cells in sample[first:]]
        if len(data) < MIN_SAMPLES and len(sample) < _SAMPLE_ROWS:
            raise InputError(f"found {counted(len(data), 'row')} of data; a model needs at least {MIN_SAMPLES}")
        self._width = Counter(map(len, data)).most_common(1)[0][0]
        names, units = _names_and_units(headings)
        if aligned and len(names) != self._width:
            names, units = [], []  # names with spaces in them cannot be matched to their columns
        if names and any(
            2 * sum(is_value(_at(row, index)) for row in data) > len(data) for index in range(len(names), self._width)
        ):
            raise InputError(
                f"the header names {counted(len(names), 'column')}, but line {sample[first][0]} has {self._width}. "
                "If the numbers have decimal commas, export the file with semicolons"
            )
        self._usual, self._width = self._width, max(self._width, len(names))
        self.columns = [
            _column(index, _at(names, index), _at(units, index), [_at(row, index) for row in data])
            for index in range(self._width)
        ]
        # Many writers omit empty cells at the end of a row, which is harmless where those would hold remarks.
        valued = [column.number for column in self.columns if column.example and not column.wordy]
        self._shortest = min(self._usual, max(valued, default=0))
        if first > len(headings):
            remarks.notes.append(f"the data start at line {sample[first][0]}")
        self._rows = chain(sample[first:], filled)

    def collect(self, columns: Sequence[Column]) -> list[Cells]:
        chunks: list[list[str]] = [[] for _ in columns]
        lines = array("q")
        ragged: list[int] = []
        for batch in self._batches():
            if {len(cells) for _, cells in batch} != {self._width}:
                batch = list(self._regular(batch, ragged))
            lines.extend([line for line, _ in batch])
            if len(lines) > MAX_ROWS:
                raise InputError(f"the file is over the limit of {MAX_ROWS:,} rows; export a shorter period")
            for column, kept in zip(columns, chunks, strict=True):
                index = column.number - 1
                kept += [JOINT.join([cells[index] for _, cells in batch])] if batch else []
        if ragged:
            cause = (
                f"{counted(len(ragged), 'row')} without the usual {self._usual} cells (the first is line {ragged[0]})"
            )
            if len(ragged) > max(_RUN, _RAGGED_SHARE * len(lines)):
                raise InputError(f"there are {cause}; give every row the same columns")
            self._remarks.warnings.append(f"left out {cause}")
        if not lines:
            raise InputError("found no complete row of data")
        numbers = np.array(lines, dtype=np.int64)
        return [Cells(column, kept, numbers) for column, kept in zip(columns, chunks, strict=True)]

    def _batches(self) -> Iterator[list[Row]]:
        """The rows of data, less a spreadsheet's totals at the end, which look like samples but for their label."""
        last: list[Row] = []
        while batch := list(islice(self._rows, _CHUNK // self._width)):
            batch = last + batch
            yield batch[:-_RUN]
            last = batch[-_RUN:]
        for line, cells in last:
            if _SUMMARY.fullmatch(label := next(filter(str.strip, cells), "").strip()):
                self._remarks.notes.append(f"line {line} ({quoted(label)}) is a summary, not a sample")
            else:
                yield [(line, cells)]

    def _regular(self, rows: list[Row], ragged: list[int]) -> Iterator[Row]:
        """A row with too many or too few cells may have its values under the wrong names, and is left out."""
        for line, cells in rows:
            if len(cells) < self._shortest or "".join(cells[self._width :]).strip():
                ragged.append(line)
            else:
                yield line, cells + [""] * (self._width - len(cells))


def _at(cells: Sequence[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _layout(rows: list[list[str]]) -> tuple[list[list[str]], int]:
    """The rows of headings, and the index of the first row of data."""
    counts = [(sum(map(is_value, row)), sum(map(is_text, row))) for row in rows]
    # Columns of remarks or quality flags put text in every row, so a row is judged against the usual one.
    late = counts[len(counts) // 2 :]
    usual_values, usual_text = (sorted(column)[(len(late) - 1) // 2] for column in zip(*late, strict=True))
    is_data = [values > max(0, text - usual_text) for values, text in counts]
    run = next((index for index in range(len(rows)) if all(is_data[index : index + _RUN])), None)
    if run is None:
        run = next((index for index, found in enumerate(is_data) if found), None)
    if run is None:
        raise InputError(f"found no rows of numbers; the first line is {quoted(' '.join(rows[0]))}")
    wide = min(2, usual_values + usual_text)
    is_heading = [
        not found and sum(map(bool, row)) >= wide and values < max(1, text)
        for row, found, (values, text) in zip(rows[:run], is_data, counts, strict=False)
    ]
    if not any(is_heading):
        return [], next(index for index in range(run + 1) if is_data[index] and len(rows[index]) == len(rows[run]))
    end = max(index for index, found in enumerate(is_heading) if found) + 1
    start = max((index + 1 for index in range(end) if not is_heading[index]), default=0)
    return rows[start:end], next(index for index in range(end, run + 1) if counts[index][0])


def _names_and_units(headings: list[list[str]]) -> tuple[list[str], list[str]]:
    """Among titles, group names and units, the names are the fullest row that sounds most like names."""
    if not headings:
        return [], []

    def merit(index: int) -> tuple[int, int]:
        row = headings[index]
        return len({cell for cell in row if is_text(cell)}) + sum(bool(roles(cell)) for cell in row), -index

    best = max(range(len(headings)), key=merit)
    names = [" ".join(cell.lstrip("#").split()) for cell in headings[best]]
    return names, headings[best + 1] if best + 1 < len(headings) else []


def _column(index: int, name: str, unit: str, cells: list[str]) -> Column:
    if bracketed := re.search(r"[(\[]([^()\[\]]*)[)\]]$", name):
        unit = bracketed[1]
    values = [cell for cell in cells if is_value(cell)]
    example = next(iter(values or filter(None, cells)), "")
    stamps = 2 * sum(map(is_stamp, values)) > len(values)
    return Column(
        index + 1, name, quoted(unit.strip("()[]- "))[1:-1], example, stamps, wordy=not values and is_text(example)
    )
