"""The rows of an .xlsx workbook."""

import re
import zipfile
import zlib
from collections.abc import Generator
from itertools import islice
from pathlib import Path

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from loopwright.errors import InputError
from loopwright.recordings.cells import is_number, plain
from loopwright.recordings.options import MAX_BYTES, MIN_SAMPLES, DecimalMark, ReadOptions, Remarks, Row, quoted

MAX_CELLS = 10_000_000  # a sheet is held as a full rectangle, at 32 bytes a cell, however few cells are filled
_SAMPLE_ROWS = 1_000  # in which a sheet must show that it holds data
_BLOCK = 1 << 22
_OVERLAP = 256  # bytes of a block that are searched again, so that no cell's tag is cut in two
# A cell that only has a format closes its own tag, and takes no room.
_CELL = re.compile(rb' r="([A-Z]+)(\d+)"[^>/]{0,200}>')


def workbook_rows(path: Path, options: ReadOptions, remarks: Remarks) -> Generator[Row]:
    try:
        _check_size(path)
        # Given a path, the library would go by the extension instead of the content.
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = _choose_sheet(book, options.sheet)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"the workbook cannot be read ({error}); save it again, or as CSV") from None
    remarks.notes.append(f"sheet {quoted(sheet.name)}")
    if sheet.start is not None:
        margin = [""] * sheet.start[1]  # so that column 3 is always column C
        text = _with_comma if options.decimal is DecimalMark.COMMA else str
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield number, [*margin, *map(text, cells)]


def _with_comma(cell: object) -> str:
    """The decimal mark that a user names is that of the cells which are text. True numbers are made to match."""
    return str(cell).replace(".", ",") if isinstance(cell, float) else str(cell)


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is a zip archive, but not an .xlsx workbook; unpack it, or save it as .xlsx or CSV")
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise InputError(f"the workbook unpacks to over the limit of {MAX_BYTES // 10**6} MB; save it as CSV")
        for part in archive.infolist():
            rows, columns, tail = 0, 0, b""
            # Reading to the end also proves the declared size: a part that is longer fails its checksum.
            with archive.open(part) as stream:
                while block := stream.read(_BLOCK):
                    if "worksheets/" in part.filename and (cells := _CELL.findall(tail + block)):
                        rows = max(rows, int(cells[-1][1][:9]))
                        columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
                    tail = block[-_OVERLAP:]
                    if rows * columns > MAX_CELLS:
                        raise InputError(f"a sheet spans over the limit of {MAX_CELLS:,} cells; save it as CSV")


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters[:4])))


def _choose_sheet(book: CalamineWorkbook, wanted: str | None) -> CalamineSheet:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    listing = ", ".join(f"{number} {quoted(sheet.name)}" for number, sheet in enumerate(sheets, 1))
    if wanted is not None:
        named = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]
        numbered = [sheet.name for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
        if not named + numbered:
            raise InputError(f"--sheet: there is no sheet {quoted(wanted)}. The sheets are {listing}")
        return book.get_sheet_by_name((named + numbered)[0])
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if not visible:
        raise InputError("the workbook has no visible sheet of cells")
    filled = list(islice(filter(_holds_data, map(book.get_sheet_by_name, visible)), 2))
    if len(filled) > 1:
        raise InputError(f"several sheets hold data; choose one with --sheet: {listing}")
    return filled[0] if filled else book.get_sheet_by_name(visible[0])


def _holds_data(sheet: CalamineSheet) -> bool:
    """Unlike a cover page or a sheet of notes."""
    rows = islice(sheet.iter_rows(), _SAMPLE_ROWS) if sheet.height else ()
    return sum(any(is_number(plain(str(cell))) for cell in row) for row in rows) >= MIN_SAMPLES
