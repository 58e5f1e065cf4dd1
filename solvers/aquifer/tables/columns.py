"""The columns of field tables, under the headings that people give them."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fespde import Array, InputError, Table

from .units import Powers, Units, powers_of

_HEADINGS = {
    "well": "well, well id, well name, well no, observation well, obs well, pumping well,"
    " pumped well, piezometer, borehole, bore, port, name, id",
    "test": "test, test id, test name, test no",
    "rate": "rate, q, pumping rate, pump rate, flow rate, discharge rate, discharge, flow,"
    " extraction, abstraction, yield",
    "time": "time, t, elapsed, elapsed time, time elapsed, time since start, clock, clock time,"
    " date time, date and time, timestamp, start, start time, from, on, pump on, seconds,"
    " minutes, hours, days",
    "date": "date, start date",
    "end": "end, end time, stop, stop time, until, to, off, pump off",
    "end date": "end date, stop date",
    "duration": "duration",
    "radius": "radius, well radius, rw",
    "diameter": "diameter, well diameter",
    "screen": "screen, screen length",
    "top": "screen top, top of screen, top",
    "bottom": "screen bottom, bottom of screen, bottom",
    "boundary": "boundary, river",
}
HEADINGS = {role: names.split(", ") for role, names in _HEADINGS.items()}
PLACES = ("x", "y", "z", "longitude", "latitude")
Names = NDArray[np.str_]


def folded(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def open_table(
    path: Path,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    also: Iterable[str] = (),
) -> Table:
    expected = [*(name for names in HEADINGS.values() for name in names if len(name) > 4), *also]
    table = Table.read(path, columns, decimal, sheet, [*HEADINGS, "t", "q", *expected])
    if not len(table):
        raise table.error("has no rows below its header. Add them.")
    return table


def open_sheet(path: Path, titles: Sequence[str]) -> Table:
    """A workbook may hold all of a site's tables. This one then has one of these `titles`."""
    if path.suffix.lower() not in (".xlsx", ".xlsm", ".xls", ".ods"):
        return open_table(path)
    for title in (spelling for each in titles for spelling in (each, each.title(), each.upper())):
        with suppress(InputError):
            return open_table(path, sheet=title)
    try:
        return open_table(path)
    except InputError as error:
        mend = f"Call the sheet of this table '{titles[0]}'."
        raise InputError(re.sub("Choose one with sheet.*", mend, str(error))) from None


@dataclass(frozen=True)
class Column:
    table: Table
    index: int
    unit: str

    @property
    def heading(self) -> str:
        return self.table.headings[self.index]

    @property
    def where(self) -> str:
        return f"{self.table.path.name}: '{self.heading}'"

    @property
    def text(self) -> Names:
        return self.table.text(self.index)

    def converted(self, units: Units, powers: Powers) -> Array:
        """Its numbers in these units, which are taken for its own if it states none."""
        if not self.unit:
            assume(self.where, units, powers)
        return self.table.column(self.index) * units.factor(self.unit, powers, self.where)


def assume(where: str, units: Units, powers: Powers) -> None:
    if units.doubtful and (name := units.name(powers)):
        warnings.warn(
            f"{where} states no unit, and is taken to be in {name}. If it is in another, the"
            f" results are wrong. Add the unit to the heading, in brackets: ({name}).",
            stacklevel=2,
        )


def name_and_unit(table: Table, index: int) -> tuple[str, str]:
    """A unit may follow its name without brackets, as in Q_m3/h."""
    heading = unicodedata.normalize("NFKC", table.headings[index])
    if match := re.match(r"([^(\[]+?)\s*[(\[]([^)\]]*)", heading[:200]):
        return match[1], match[2].strip()
    for gap in re.finditer(r"\s+in\s+|[\s_,/]+", heading[:200]):
        if gap.start() and powers_of(heading[gap.end() :]):
            return heading[: gap.start()], heading[gap.end() :]
    return heading, heading if folded(heading) in ("seconds", "minutes", "hours", "days") else ""


def find_all(table: Table, role: str) -> list[Column]:
    """The columns that have this role, the likeliest first."""
    if role in table.renamed or role not in HEADINGS:
        found = [] if (index := table.find(role)) is None else [index]
    else:
        taken = {table.find(other) for other in table.renamed}
        free = [j for j in range(len(table.headings)) if j not in taken]
        own = {j: folded(name_and_unit(table, j)[0]) for j in free}
        found = [j for name in HEADINGS[role] for j in free if own[j] == folded(name)]
    return [Column(table, j, name_and_unit(table, j)[1]) for j in found]


def find(table: Table, role: str) -> Column | None:
    return next(iter(find_all(table, role)), None)


def require(table: Table, role: str) -> Column:
    if not (column := find(table, role)):
        headings = ", ".join(f"'{heading}'" for heading in table.headings)
        raise table.error(f"has no column {role} among {headings}. Add it, or rename it.")
    return column


def places(table: Table) -> dict[str, int]:
    """The columns of coordinates, by their headings in a table that is made of them."""
    found = {role: j for role in PLACES if (j := table.find(role)) is not None}
    if not ({"x", "y"} <= found.keys() or {"longitude", "latitude"} <= found.keys()):
        return {}
    return {f"{role} ({table.unit(j)})".removesuffix(" ()"): j for role, j in found.items()}


def matched(names: Names, known: Names) -> Names:
    """Each name as it is known, where only its case, spaces or hyphens differ."""
    alike: dict[str, list[str]] = {}
    for name in dict.fromkeys(known.tolist()):
        alike.setdefault(_loosely(name), []).append(name)
    distinct, which = np.unique(names, return_inverse=True)
    found = [same[0] if len(same := alike.get(_loosely(n), [])) == 1 else n for n in distinct]
    return np.array(found, str)[which]


def _loosely(name: str) -> str:
    return re.sub(r"(?<!\d)[\s_-]|[\s_-](?!\d)", "", name.casefold())
