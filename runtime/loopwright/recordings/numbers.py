"""A column's cells as numbers."""

import re
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from loopwright.errors import InputError
from loopwright.recordings.cells import NUMBER, SWITCH, is_number, is_text, plain, shape
from loopwright.recordings.options import DecimalMark, Remarks, counted, quoted
from loopwright.recordings.series import JOINT, Cells

Floats = NDArray[np.float64]

WORKBOOK = "workbook"  # stands for the separator of a file that has none
_LARGEST = 1e30  # devices mark a bad reading with the largest float32, or with 9.9E37
_TEXT_SHARE = 0.2  # more words than this among the numbers, and the column is not what it was taken for


def _proof(mark: str, other: str) -> re.Pattern[str]:
    """Finds `mark` where it cannot be a separator of thousands."""
    return re.compile(rf"[{mark}](?:(?!\d{{3}}(?![\deE]))(?=\d)|(?<=\d{{4}}.)|(?<=(?<!\d)0.)|(?<=[{other}' ]\d{{3}}.))")


_PROOFS = {DecimalMark.POINT: _proof(".", ","), DecimalMark.COMMA: _proof(",", ".")}


def decimal_marks(columns: Sequence[Cells], separator: str, remarks: Remarks) -> list[DecimalMark]:
    """Each column's decimal mark: the one that its own cells prove, else the one that the other columns prove."""
    proven = [_proven_mark(cells) for cells in columns]
    others = set(filter(None, proven))
    if len(others) == 1 and separator != WORKBOOK:  # whose true numbers are right whatever its text cells hold
        return [others.copy().pop()] * len(columns)
    return [mark or _unproven_mark(cells, separator, remarks) for mark, cells in zip(proven, columns, strict=True)]


def _proven_mark(cells: Cells) -> DecimalMark | None:
    found = {mark: index for mark, proof in _PROOFS.items() if (index := _first(cells, proof)) is not None}
    if len(found) > 1:
        point, comma = map(cells.place, found.values())
        raise InputError(
            f"{cells.column} has both decimal points ({point}) and decimal commas ({comma}); "
            "correct the cells, or name the mark of those that are text with --decimal"
        )
    return next(iter(found), None)


def _unproven_mark(cells: Cells, separator: str, remarks: Remarks) -> DecimalMark:
    """Every mark in the column has three digits after it, as in 1,250."""
    index = _first(cells, re.compile(","))
    mark = DecimalMark.POINT if index is None else DecimalMark.COMMA
    if index is None:
        index = _first(cells, re.compile(r"\."))
    if index is None or (mark is DecimalMark.POINT and separator in (",", "|", WORKBOOK)):
        return mark
    # Decimals to three places would write 999 as 999.000; and a file parted by commas has no need of decimal commas.
    if separator == "," or _first(cells, re.compile(r"(?<![\d.,])\d{2,3}(?![\d.,])")) is not None:
        raise InputError(
            f"in {cells.column}, the {mark} may mark decimals or thousands ({cells.place(index)}); "
            "name the decimal mark with --decimal point or --decimal comma"
        )
    if mark is DecimalMark.COMMA or separator == ";":
        remarks.warnings.append(
            f"in {cells.column}, the {mark} is read as a decimal mark ({cells.place(index)}); "
            "if it marks thousands, give --decimal"
        )
    return mark


def _first(cells: Cells, pattern: re.Pattern[str]) -> int | None:
    """The index of the first number in which the pattern is found."""
    before = 0
    for chunk in cells.chunks:
        if pattern.search(chunk):
            for index, cell in enumerate(chunk.split(JOINT), before):
                if pattern.search(cell) and is_number(plain(cell)):
                    return index
        before += chunk.count(JOINT) + 1
    return None


def numbers(cells: Cells, mark: DecimalMark, remarks: Remarks) -> Floats:
    """NaN where a cell is blank or holds no usable number; the latter gets a warning."""
    decimal, grouping = (",", ".") if mark is DecimalMark.COMMA else (".", ",")
    units: set[str] = set()
    parts, blanks = [], []
    for chunk in cells.chunks:
        texts = chunk.split(JOINT)
        blanks.append(np.array([not text or text.isspace() for text in texts]))
        try:
            if grouping in chunk or "_" in chunk:
                raise ValueError
            parts.append(np.array([float(text or "nan") for text in chunk.replace(decimal, ".").split(JOINT)]))
        except ValueError:
            if not chunk.isascii():
                chunk = JOINT.join(texts := [plain(text) for text in texts])
            forms = shape(chunk).split(JOINT)
            readers = {form: _reader(form, decimal, grouping, units) for form in set(forms)}
            parts.append(np.array([readers[form](text) for form, text in zip(forms, texts, strict=True)]))
    values, blank = np.concatenate(parts), np.concatenate(blanks)
    values[np.abs(values) > _LARGEST] = np.nan
    bad = np.flatnonzero(np.isnan(values) & ~blank)
    good = np.count_nonzero(~np.isnan(values))
    words = sum(is_text(plain(cell)) for cell in compress(cells, np.isnan(values) & ~blank)) if bad.size else 0
    if len(units) > 1:
        raise InputError(f"{cells.column} mixes the units {' and '.join(map(quoted, sorted(units)[:3]))}")
    if not good and not bad.size:
        raise InputError(f"{cells.column} is empty")
    if not good or words > _TEXT_SHARE * (good + words):
        raise InputError(f"{cells.column} does not hold numbers with a decimal {mark} ({cells.place(bad[0])})")
    if bad.size:
        remarks.warnings.append(
            f"{cells.column}: left out {counted(bad.size, 'cell')} without a number ({cells.place(bad[0])})"
        )
    return values


def _reader(form: str, decimal: str, grouping: str, units: set[str]) -> Callable[[str], float]:
    """What reads the cells of one shape. Their unit, if they have one, is added to `units`."""
    bare = plain(form)
    if bare.lower() in SWITCH:
        return lambda _: SWITCH[bare.lower()]
    found = NUMBER.fullmatch(bare) if is_number(bare) else None
    whole, _, fraction = found[1].partition(decimal) if found else ("", "", "")
    grouped = re.fullmatch(rf"[-+]?0{{1,3}}(?:[{grouping}]000)+", whole)
    if not found or (grouping in whole and not grouped) or re.search("[.,' ]", fraction):
        return lambda _: np.nan
    units.update(filter(None, [found[2]]))
    start = form.index(found[1])
    span, marks = slice(start, start + len(found[1])), str.maketrans(decimal, ".", f"{grouping}' ")
    return lambda cell: float(cell[span].translate(marks))
