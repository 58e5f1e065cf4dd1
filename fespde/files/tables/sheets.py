"""A text file or a workbook as headings and rows of cells. Knows no column's meaning."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from ...errors import InputError, unknown_name
from ...linalg.parallel import Array
from ...text import decode, read_bytes
from .headers import name_of
from .numerals import is_missing, is_number

Row = tuple[int, list[str]]  # a line number, and the cells on it
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"\s*(#(?!N/A)|%|!|//)+")
# A unit in brackets belongs to the word before it.
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|median|min|max):?", re.IGNORECASE)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LONGEST_PREAMBLE = 1000


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows below a header, as text, or as one array if they hold plain numbers alone.

    commented: the lines that would be rows but for a comment mark.
    spelling: gives a column as it was written, where the rows do not.
    """

    path: Path
    headings: list[str]
    lines: Sequence[int]
    rows: list[tuple[str, ...]] | Array
    commented: Sequence[int] = ()
    spelling: Callable[[int], list[str]] | None = None

    def text(self, column: int) -> list[str]:
        return self.spelling(column) if self.spelling else list(map(_shown, self.columns[column]))

    @cached_property
    def columns(self) -> list[list[str]]:
        return [[row[j] for row in self.rows] for j in range(len(self.headings))]

    def holds_numbers(self, column: int) -> bool:
        """Whether most of a column's entries are numbers; a typing error does not disqualify it."""
        if isinstance(self.rows, np.ndarray):
            return True
        cells = list(islice((c for c in self.columns[column] if not is_missing(c)), 1000))
        return 2 * sum(map(is_number, cells)) >= max(len(cells), 1)


def read_sheet(path: Path, names: Collection[str], sheet: str | None = None) -> Sheet:
    """The table in a file. Its header is the line that best matches the headings `names`."""
    content, wanted = read_bytes(path), {name_of(name) for name in names}
    if content.startswith(_WORKBOOKS):
        return _read_workbook(path, content, wanted, sheet)
    return _read_text(path, decode(path, content).rstrip().split("\n"), wanted)


def _no_header(path: Path, first: str) -> InputError:
    start = f"It starts with '{first[:60]}'" if first else "It is empty"
    return InputError(
        f"{path}: found no header that names the columns, such as x,y,value. {start}. Add that"
        ' line, or give your own names with columns = { x = "...", y = "...", value = "..." }.'
    )


def _find_header(
    count: int, wanted: set[str], splitters: Sequence[Callable[[int], list[str]]]
) -> tuple[int, int] | None:
    """The indices of the header's line and of the splitter that finds the most names in it."""
    best, found, known = (0, 0), None, list[int]()
    for line in range(min(count, _LONGEST_PREAMBLE)):
        if found:
            cells = splitters[found[1]](line)
            if sum(is_number(cells[j]) for j in known if j < len(cells)) > 1:
                break
        for way, split in enumerate(splitters):
            cells = split(line)
            if hits := [j for j, cell in enumerate(cells) if name_of(cell) in wanted]:
                # A title may mention the names too, but among more words.
                if (score := (len(hits), -sum(map(bool, cells)))) > best:
                    best, found, known = score, (line, way), hits
                break
    return found


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"').strip() for word in _WORD.findall(line)]
    with suppress(csv.Error):
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    return []


def _read_text(path: Path, lines: list[str], wanted: set[str]) -> Sheet:
    def heading_cells(index: int, delimiter: str) -> list[str]:
        mark = _COMMENT.match(lines[index])  # NumPy and gnuplot write the header as a comment
        cells = _split(lines[index][mark.end() if mark else 0 :], delimiter)
        return [cell.strip("'") for cell in cells]

    splitters = [partial(heading_cells, delimiter=delimiter) for delimiter in _DELIMITERS]
    if not (found := _find_header(len(lines), wanted, splitters)):
        raise _no_header(path, next((line for line in lines if line.strip()), ""))
    header, delimiter = found[0], _DELIMITERS[found[1]]
    headings, body, first = heading_cells(header, delimiter), lines[header + 1 :], header + 2
    with suppress(ValueError):
        if body:
            separator = None if delimiter == " " else delimiter
            plain = np.loadtxt(body, delimiter=separator, comments=None, ndmin=2)
            if plain.shape == (len(body), len(headings)) and not np.isinf(plain).any():
                numbered = range(first, first + len(body))
                return Sheet(path, headings, numbered, plain, (), partial(_cells, body, separator))
    commented = []
    for index, line in enumerate(body):
        if _COMMENT.match(line):
            cells, body[index] = heading_cells(header + 1 + index, delimiter), ""
            if len(cells) == len(headings) and sum(map(is_number, cells)) > 1:
                commented.append(first + index)
    rows = _rows(path, body, first, delimiter, len(headings))
    return _tidy(path, headings, rows, wanted, delimiter, commented)


def _cells(lines: list[str], separator: str | None, column: int) -> list[str]:
    return [line.split(separator)[column].strip() for line in lines]


def _rows(path: Path, lines: list[str], first: int, delimiter: str, width: int) -> Iterator[Row]:
    if delimiter == " ":
        yield from ((first + i, _split(line, " ")) for i, line in enumerate(lines))
        return
    ended = (line + "\n" for line in lines)
    reader, line = csv.reader(ended, delimiter=delimiter, skipinitialspace=True), first
    with suppress(csv.Error):
        for cells in reader:
            spans_lines = first + reader.line_num > line + 1
            if spans_lines and any("\n" in c and c.count(delimiter) >= width - 1 for c in cells):
                break
            yield line, [cell.strip() for cell in cells]
            line = first + reader.line_num
        else:
            return
    raise InputError(f"{path}, line {line}: a quotation mark is not closed. Close or remove it.")


def _tidy(
    path: Path,
    headings: list[str],
    rows: Iterable[Row],
    wanted: set[str],
    delimiter: str = "",
    commented: Sequence[int] = (),
) -> Sheet:
    """Drop what is no data, and make every row as wide as the header."""
    width, lines, kept = len(headings), [], []
    for line, cells in rows:
        if any(cells) and cells != headings:
            lines.append(line)
            kept.append(tuple(cells))  # the garbage collector passes tuples by

    def is_prose(cells: Sequence[str]) -> bool:
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    def is_footer(cells: Sequence[str]) -> bool:
        is_note = is_prose(cells) and sum(map(bool, cells)) < max(width - 1, 2)
        return is_note or bool(_TOTAL.fullmatch(next(filter(None, cells))))

    under = (
        [c for h, c in zip(headings, kept[0], strict=False) if name_of(h) in wanted] if kept else []
    )
    if len(kept) > 1 and is_prose(under) and not any(cell[:1].isdigit() for cell in kept[0]):
        units = [unit.strip("()[]") for unit in kept[0]] + [""] * width
        headings = [
            f"{h} ({unit})" if unit else h for h, unit in zip(headings, units, strict=False)
        ]
        del lines[0], kept[0]
    while kept and is_footer(kept[-1]):
        del lines[-1], kept[-1]

    uneven = {i: len(cells) for i, cells in enumerate(kept) if len(cells) != width}
    surplus = {i: [cell for cell in kept[i][width:] if cell] for i in uneven}
    for i in uneven:
        kept[i] = (kept[i] + ("",) * width)[:width]
    sheet = Sheet(path, headings, lines, kept, commented)
    # Programs leave out empty notes at the end of a row. A missing number would shift the others.
    numeric = [j + 1 for j in range(width) if uneven and sheet.holds_numbers(j)]
    needed = width if delimiter == " " else max(numeric, default=0)
    for i, count in uneven.items():
        if count < needed:
            mend = "If the file was cut short, save it again; write NA for a missing value"
        elif surplus[i] and not _COMMENT.match(surplus[i][0]):
            mend = {
                ",": "With decimal commas, separate the columns by semicolons",
                " ": "Put quotation marks round text that holds spaces",
            }.get(delimiter, "Give every column a heading")
        else:
            continue
        raise InputError(
            f"{path}, line {lines[i]}: {count} entries, but the header has {width}. {mend}."
        )
    return sheet


class _Stored(str):
    """A workbook's number. As 1234e-3, it takes no side on the decimal mark of those typed."""


def _shown(cell: str) -> str:
    return repr(float(cell)).removesuffix(".0") if isinstance(cell, _Stored) else cell


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and np.isfinite(cell):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return _Stored(f"{'-' * sign}{''.join(map(str, digits))}e{exponent}")
    return str(cell).strip()


def _read_workbook(path: Path, content: bytes, wanted: set[str], name: str | None) -> Sheet:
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
    tables = {}
    for title, page in pages.items():
        rows = [[_as_text(cell) for cell in row] for row in page]
        if found := _find_header(len(rows), wanted, [rows.__getitem__]):
            numbered = list(enumerate(rows, 1))[found[0] + 1 :]
            body = [row for row in numbered if not _COMMENT.match(row[1][0])]
            commented = [n for n, c in numbered if _COMMENT.match(c[0]) and any(map(is_number, c))]
            tables[title] = _tidy(path, rows[found[0]], body, wanted, commented=commented)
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
        cells = (str(cell) for page in pages.values() for row in page for cell in row if cell != "")
        raise _no_header(path, next(cells, ""))
    return next(iter(tables.values()))
