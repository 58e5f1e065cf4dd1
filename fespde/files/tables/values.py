"""Which columns of a table hold what was measured, and which readings are only limits."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...models.noise import BOUND
from .headers import column_name, is_label
from .numerals import LIMITS, split_limit
from .tables import AXES, COMPONENTS, Table


def holds_vectors(table: Table, quantity: str) -> bool:
    return quantity == "velocity" or (table.find("ux") is not None and not _named(table, quantity))


def z_is_the_value(table: Table) -> bool:
    """Surfer and GDAL write a map as x, y and z. So it is where nothing else can be the value."""
    if table.renamed.keys() & {"z", "value"} or not all(map(is_label, table.sheet.headings)):
        return False
    return table.find("z") is not None


def value_columns(
    table: Table, quantity: str, axes: Mapping[str, int], vector: bool
) -> dict[str, int]:
    if vector:
        return table.require(COMPONENTS[: len(axes)])
    headings = table.sheet.headings
    taken = {*axes.values(), table.find("std"), *map(table.find, table.renamed)}
    numeric = [j for j in range(len(headings)) if j not in taken and table.sheet.holds_numbers(j)]
    unlabelled = [j for j in numeric if not is_label(headings[j])]
    candidates = _named(table, quantity) or [
        j for j in unlabelled if not _numbers_the_rows(table, j, len(axes))
    ]
    # An id beside it is no proof that the other column is the value, unless it counts 1, 2, 3.
    if len(candidates) == 1 and not _named(table, quantity):
        candidates = [j for j in unlabelled if not table.counts_rows(j)]
    if len(candidates) == 1:
        return {"value": candidates[0]}
    if candidates:
        cause = f"the columns {table.quote(candidates)} could each be the {quantity}"
    else:
        cause = f"found no column of values among {table.quote(range(len(headings)))}"
        cause += f": {table.quote(unlabelled)} seems to number the rows" * bool(unlabelled)
    guess = [headings[j] for j in candidates or unlabelled] or ["..."]
    line = table.columns_line({"value": guess[-1]})
    raise table.error(f"{cause}. Call it value, or name it, as in {line}.")


def _named(table: Table, quantity: str) -> list[int]:
    """The columns that are called value, or after the quantity."""
    names = ["value"] if "value" in table.renamed or quantity in AXES else ["value", quantity]
    return sorted({column for name in names if (column := table.find(name)) is not None})


def _numbers_the_rows(table: Table, column: int, dimension: int) -> bool:
    """Whole numbers that rise, or that leave no gap, as ids do. On a line a value may rise too."""
    entries = table.entries("value", column, [])
    long = dimension > 1 and len(entries) >= 8 and entries.dtype.kind != "U"
    if table.sheet.gridded or not (long and (entries % 1 == 0).all()):
        return table.counts_rows(column)
    return bool((np.diff(entries) > 0).all() or (np.diff(np.sort(entries)) == 1).all())


def with_limits_apart(
    table: Table, used: Mapping[str, int], blanks: Collection[str], notes: list[str]
) -> tuple[Table, NDArray[np.str_], int | None]:
    """The table with bare numbers for values, each row's "<", ">" or "", and any column of those.

    blanks: the cells that stand for no data, even if they look like limits.
    """
    sheet, j = table.sheet, used.get("value")
    if j is None or isinstance(sheet.rows, np.ndarray):
        return table, np.full(len(sheet.lines), ""), None
    cells, sides = sheet.columns[j], np.full(len(sheet.rows), "")
    if (remarks := _remarks(table, used, notes)) is not None:
        sides[:] = [LIMITS.get(cell, "") for cell in sheet.columns[remarks]]
    absent, rows = {blank.strip().lower() for blank in blanks}, list(sheet.rows)
    marked = [i for i, c in enumerate(cells) if c[:1] in LIMITS and c.lower() not in absent]
    for i in marked:
        side, number = split_limit(cells[i])
        if side and sides[i] not in ("", side):
            raise table.error(f"'{cells[i]}' has the remark {sides[i]}. Correct one of them.", i)
        sides[i], rows[i] = side or sides[i], (*rows[i][:j], number, *rows[i][j + 1 :])
    return replace(table, sheet=replace(sheet, rows=rows)) if marked else table, sides, remarks


def _remarks(table: Table, used: Mapping[str, int], notes: list[str]) -> int | None:
    """The column whose < and > speak of the values. Each substance in a table may have its own."""
    if BOUND in table.renamed:
        return table.find(BOUND)
    sheet, value = table.sheet, used["value"]
    free = [j for j in range(len(sheet.headings)) if j not in used.values()]
    if not (marked := [j for j in free if not LIMITS.keys().isdisjoint(sheet.columns[j])]):
        return None
    rivals = [j for j in free if sheet.holds_numbers(j) and not is_label(sheet.headings[j])]
    words = [set(column_name(heading).split("_")) for heading in sheet.headings]
    own = [j for j in marked if words[value] <= words[j] or words[j] == {BOUND}]
    found = own or [j for j in marked if not any(words[k] <= words[j] for k in rivals)]
    if not found:
        return None
    line = table.columns_line({BOUND: sheet.headings[found[0]]})
    if len(found) > 1:
        raise table.error(
            f"the columns {table.quote(found)} could each mark the limits in"
            f" {table.quote([value])}. Choose one, as in {line}."
        )
    if rivals and not own:
        notes.append(
            f"the < and > in {table.quote(found)} are taken to mark limits in"
            f' {table.quote([value])}. To confirm it, set {line}; if they do not, bound = "".'
        )
    return found[0]
