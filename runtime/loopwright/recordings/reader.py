"""A file as a recording: time, output and PV."""

import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from loopwright.errors import InputError
from loopwright.recordings.columns import Column, choose
from loopwright.recordings.dropouts import without_dropouts
from loopwright.recordings.numbers import WORKBOOK, Floats, decimal_marks, numbers
from loopwright.recordings.options import MAX_BYTES, MIN_SAMPLES, ReadOptions, Remarks, Row, counted
from loopwright.recordings.stamps import stamp_seconds
from loopwright.recordings.table import Cells, Table
from loopwright.recordings.text import SPACES, text_rows
from loopwright.recordings.timeline import chronological, in_seconds, spread

_GAP_SAMPLES = 30  # a pause this many samples long, and
_GAP_SHARE = 0.05  # this much of the recording, can hide a move of the output
_SUMMER_TIME = 3600.0  # the jump when local clocks go forward, however long the recording
_JUMP_SHARE = 0.9  # a recording that is nearly all one pause had its clock set


@dataclass(frozen=True)
class Recording:
    """Row k holds the PV read at time[k], or NaN, and the output held from then on."""

    time: Floats  # seconds from the file's first row, never falling
    output: Floats
    pv: Floats
    output_before: float | None  # the output at which the process rested before the first row, if that is known
    columns: dict[str, Column]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_recording(path: Path, options: ReadOptions) -> Recording:
    try:
        return _read(path, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None


def _read(path: Path, options: ReadOptions) -> Recording:
    remarks = Remarks()
    separator, rows = _open(path, options, remarks)
    with closing(rows):
        table = Table(rows, separator == SPACES, remarks)
        columns = choose(table.columns, options)
        cells = dict(zip(columns, table.collect(list(columns.values())), strict=True))
    lines = cells["pv"].lines
    values = _values(cells, separator, options, remarks)
    if options.interval is None:
        order = chronological(values["time"], cells["time"], remarks)
        time = spread(values["time"][order], values["pv"][order], remarks)
    else:
        order = np.arange(len(lines))
        time = order.astype(float) * options.interval
    time, pv = time - time[0], values["pv"][order]
    output, before = _output(time, values["op"][order] if "op" in values else None, options, remarks)
    kept = _window(time, options) & ~np.isnan(output)
    if np.count_nonzero(kept & ~np.isnan(pv)) < MIN_SAMPLES:
        found = counted(np.count_nonzero(kept & ~np.isnan(pv)), "sample")
        span = "" if options.start is options.end is None else f" in the window (the file spans {time[-1]:g} s)"
        raise InputError(f"found {found} of the PV and the output{span}; a model needs at least {MIN_SAMPLES}")
    if not kept[0] and before is not None:
        # What was said of the time before row 1 holds for a later start only if nothing has moved since.
        before = before if np.all(output[: np.argmax(kept)] == before) else None
    time, output, pv, lines = time[kept], output[kept], pv[kept], lines[order][kept]
    _check_pauses(time, lines, remarks)
    pv = without_dropouts(pv, output, lines, remarks)
    if len(np.unique(time[~np.isnan(pv)])) < MIN_SAMPLES // 2:
        raise InputError("the readings have too few different times; choose another --time, or give --interval")
    return Recording(time, output, pv, before, columns, tuple(remarks.notes), tuple(remarks.warnings))


def _open(path: Path, options: ReadOptions, remarks: Remarks) -> tuple[str, Generator[Row]]:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES // 10**6} MB; export fewer rows or columns")
    if not path.is_file():
        raise InputError("this is a folder or a stream, not a file")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError("this is an old .xls workbook, or one with a password; save it as plain .xlsx or as CSV")
    if magic == b"PK\x03\x04":
        from loopwright.recordings.workbook import workbook_rows

        return WORKBOOK, workbook_rows(path, options, remarks)
    if options.sheet is not None:
        raise InputError("--sheet is for a workbook, and this is a text file")
    return text_rows(path, options.encoding, remarks)


def _values(cells: dict[str, Cells], separator: str, options: ReadOptions, remarks: Remarks) -> dict[str, Floats]:
    """The chosen columns as numbers, with the time in seconds."""
    clock = cells.get("time")
    stamped = clock is not None and (clock.column.stamps or bool(re.fullmatch(r"20\d{12}", clock.column.example)))
    roles = [role for role in cells if role in ("op", "pv") or (role == "time" and not stamped)]
    numeric = [cells[role] for role in roles]
    marks = [options.decimal] * len(roles) if options.decimal else decimal_marks(numeric, separator, remarks)
    values = {role: numbers(cells[role], mark, remarks) for role, mark in zip(roles, marks, strict=True)}
    if clock is not None:
        if stamped:
            values["time"] = stamp_seconds(clock, cells.get("date"), options, remarks)
        else:
            values["time"] = in_seconds(values["time"], clock, options.time_unit, remarks)
        if (lost := np.flatnonzero(np.isnan(values["time"]))).size:
            remarks.warnings.append(f"left out {counted(lost.size, 'row')} without a time ({clock.place(lost[0])})")
    return values


def _output(time: Floats, logged: Floats | None, options: ReadOptions, remarks: Remarks) -> tuple[Floats, float | None]:
    """The output in each row, NaN until it is first known, and the output before the first row."""
    before = options.output_before
    if logged is None:
        assert options.step is not None
        before, at = before or 0.0, options.step_at or 0.0
        if not 0 <= at < time[-1]:
            raise InputError(f"--step-at {at:g} is outside the recording, which spans {time[-1]:g} s")
        remarks.notes.append(f"the output steps from {before:g} to {before + options.step:g} at {at:g} s")
        return np.where(time >= at, before + options.step, before), before
    blank = np.isnan(logged)
    if blank.any():
        remarks.notes.append(
            f"the output keeps its last value in {counted(np.count_nonzero(blank), 'row')} without one"
        )
    held = logged[np.maximum.accumulate(np.where(blank, 0, np.arange(len(logged))))]
    if blank[0] and before is not None:
        held[np.isnan(held)] = before
    elif blank[0]:
        unknown = counted(np.count_nonzero(np.isnan(held)), "row")
        remarks.warnings.append(f"left out {unknown} before the output's first value; --output-before fills them")
    return held, before


def _window(time: Floats, options: ReadOptions) -> NDArray[np.bool_]:
    start = -np.inf if options.start is None else options.start
    end = np.inf if options.end is None else options.end
    return (time >= start) & (time <= end)


def _check_pauses(time: Floats, lines: NDArray[np.int64], remarks: Remarks) -> None:
    steps = np.diff(time)
    if not steps.any():
        raise InputError("the time is the same in every row of the window")
    worst = int(np.argmax(steps))
    if steps[worst] < _GAP_SAMPLES * np.median(steps[steps > 0]):
        return
    pause = f"the time jumps from {time[worst]:.10g} s to {time[worst + 1]:.10g} s at line {lines[worst + 1]}"
    if steps[worst] > _JUMP_SHARE * (time[-1] - time[0]):
        raise InputError(f"{pause}; choose one side with --start or --end")
    if steps[worst] > min(_GAP_SHARE * (time[-1] - time[0]), _SUMMER_TIME):
        remarks.warnings.append(
            f"{pause}. The output is taken as unchanged meanwhile; if it was not, or if the clock was set, "
            "choose one side with --start or --end"
        )
