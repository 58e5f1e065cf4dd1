"""Which columns of a table hold what was measured."""

from collections.abc import Mapping

import numpy as np

from .headers import is_label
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
