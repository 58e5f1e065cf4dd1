"""The table in an Excel or OpenDocument workbook."""

import io
import math
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from ...errors import InputError, unknown_name
from .numerals import is_number
from .sheets import (
    COMMENT,
    Sheet,
    Stored,
    counted,
    find_header,
    first_row,
    is_counted,
    marks_names,
    no_header,
    shown,
    tidy,
)

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(path: Path, content: bytes, wanted: set[str], name: str | None) -> Sheet:
    pages = _pages(path, content, name)
    tables = {}
    for title, rows in pages.items():
        if found := find_header(len(rows), wanted, [rows.__getitem__]):
            tables[title] = _table(path, rows, found[0] + 1, wanted)
    for title, rows in ({} if tables else pages).items():
        start = first_row(len(rows), [rows.__getitem__])
        if start and (start[2] or is_counted(wanted)):
            tables[title] = _table(path, rows, start[0], wanted, headed=start[2])
    if len(tables) > 1:
        tables = {
            t: s for t, s in tables.items() if any(map(s.holds_numbers, range(len(s.headings))))
        }
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(tables)} each hold a table."
            f' Choose one with sheet = "{next(iter(tables))}".'
        )
    if not tables:
        cells = (cell for rows in pages.values() for row in rows for cell in row if cell)
        raise no_header(path, shown(next(cells, "")))
    return next(iter(tables.values()))


def _pages(path: Path, content: bytes, name: str | None) -> dict[str, list[list[str]]]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if name is not None and name not in book.sheet_names:
            raise InputError(f"{path}: {unknown_name('sheet', name, book.sheet_names)}")
        pages = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in (book.sheet_names if name is None else [name])
        }
    except CalamineError as error:
        raise InputError(f"{path}: cannot read this workbook ({error}). Save it again.") from None
    return {title: [list(map(_as_text, row)) for row in page] for title, page in pages.items()}


def _as_text(cell: object) -> str:
    return Stored.of(cell) if isinstance(cell, float) and math.isfinite(cell) else str(cell).strip()


def _table(
    path: Path, rows: list[list[str]], start: int, wanted: set[str], headed: bool = True
) -> Sheet:
    headings = list(map(shown, rows[start - 1])) if headed else counted(len(rows[start]))
    numbered = list(enumerate(rows, 1))[start:]
    marked = {line for line, cells in numbered if COMMENT.match(cells[0])}
    marked -= marks_names(headings, numbered, wanted) if marked else set()
    commented = [line for line in sorted(marked) if any(map(is_number, rows[line - 1]))]
    body = [row for row in numbered if row[0] not in marked]
    return tidy(path, headings, body, wanted, commented=commented)
