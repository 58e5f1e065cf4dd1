"""Any file that holds a table, as a Sheet."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from ...errors import InputError
from ...text import decode, read_bytes
from .headers import meaning_of, name_of
from .numerals import is_missing, parse
from .rasters import RASTERS, read_raster
from .sheets import POINT, Sheet, Stored
from .text_files import read_text
from .workbooks import WORKBOOKS, read_workbook

_GEOMETRY = {"wkt", "wktgeom", "geom", "geometry", "thegeom"}


def read_sheet(path: Path, names: Collection[str], sheet: str | None = None) -> Sheet:
    """The table in a file. Its header is the line that best matches the headings `names`."""
    content, wanted = read_bytes(path), {name_of(name) for name in names} | _GEOMETRY
    if content.startswith(RASTERS):
        return read_raster(path, content)
    if content.startswith(WORKBOOKS):
        return _with_points(read_workbook(path, content, wanted, sheet))
    return _with_points(read_text(path, decode(path, content), wanted))


def _with_points(sheet: Sheet) -> Sheet:
    """A column of POINT (x y), as a GIS exports it, as the columns x and y."""
    column = next((j for j, h in enumerate(sheet.headings) if name_of(h) in _GEOMETRY), None)
    if column is None or {"y", "latitude"} & set(map(meaning_of, sheet.headings)):
        return sheet
    if not any(map(POINT.match, cells := sheet.text(column))):
        return sheet
    points = [_point(sheet, line, cell) for line, cell in zip(sheet.lines, cells, strict=True)]
    if not any(float(z) for point in points for z in point[2:]):  # a flat layer, saved with heights
        points = [point[:2] for point in points]
    width = max(map(len, points))
    rows = [
        (*row[:column], *row[column + 1 :], *point, *[""] * (width - len(point)))
        for row, point in zip(sheet.rows, points, strict=True)
    ]
    headings = [*sheet.headings[:column], *sheet.headings[column + 1 :], *"xyz"[:width]]
    return replace(sheet, headings=headings, rows=rows)


def _point(sheet: Sheet, line: int, cell: str) -> list[str]:
    if is_missing(cell) or cell.upper().endswith("EMPTY"):
        return []
    if match := POINT.fullmatch(cell):
        words = match[2].split()
        numbers = [x for word in words if (x := parse(word, ".")) is not None and abs(x) < 1e300]
        if len(numbers) == len(words) and 2 <= len(words) <= 4 and "," not in cell:
            return list(map(Stored.of, numbers[: 2 if (match[1] or "").lower() == "m" else 3]))
    raise InputError(f"{sheet.path}, line {line}: '{cell[:40]}' is not one point. Export points.")
