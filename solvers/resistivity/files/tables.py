"""Tables with a row a reading, Syscal's among them, tables of electrodes, and logs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fespde import Array, InputError, Observations, Table, read_observations

from ..defaults import MAIN
from .lines import Lines
from .readings import ABMN, HEADINGS, Readings, name_and_unit, numbered, roles_of, scale

_PLACES = [axis + electrode for axis in "xyz" for electrode in ABMN]
_SYSCAL_PLACES = [f"spa{k}" for k in range(1, 13)]  # in the same order
_EXPECTED = [*HEADINGS, "r", "c1", "c2", "p1", "p2", *_PLACES, "Spa.1", "Spa.2", "Spa.3", "Spa.4"]
_EXPECTED += [place[::-1] for place in _PLACES]
_REMOTE = (99999, 999999, 9999999)  # what a Syscal's sequence has for infinity
_MILLI = 1e-3


def read_table(path: Path, **keys: Any) -> Readings | None:
    """None if it neither numbers nor places electrodes. `keys` are those of `Table.read`."""
    try:
        table = Table.read(path, expected=_EXPECTED, **keys)
    except InputError:
        return None
    headings = table.headings
    names = [name_and_unit(heading)[0] for heading in headings]
    renamed = {role: table.require([role])[role] for role in table.renamed if role in _EXPECTED}
    placed = {
        place: names.index(name)
        for place, syscal in zip(_PLACES, _SYSCAL_PLACES, strict=True)
        for name in (place, place[::-1], syscal)
        if name in names
    } | {place: renamed.pop(place) for place in _PLACES if place in renamed}
    syscal = "spa1" in names or {"xa", "vmn", "iab"} <= {*names}
    roles = _syscal_roles(names) if syscal else roles_of(path, headings)
    roles = {key: j for key, j in roles.items() if j not in renamed.values()} | renamed
    if not ({"xa", "xm"} <= placed.keys() or {"a", "m"} <= roles.keys()):
        return None
    placed = {} if {"a", "m"} <= roles.keys() else placed
    found = placed | {key: j for key, j in roles.items() if not (placed and key in ABMN)}
    if {"b", "xb"} & found.keys() and not {"n", "xn"} & found.keys():
        raise table.error("has the electrode b, but not n. Add that column.")
    numbers = table.numbers([*found.values()], blanks=["inf", "∞"]).T
    columns = {}
    for (key, j), column in zip(found.items(), numbers, strict=True):
        columns[key] = column * scale(path, headings[j], "length" if key in placed else key)
        if syscal and key in ("voltage", "current") and not name_and_unit(headings[j])[1]:
            columns[key] *= _MILLI
    lines, far = np.array(table.sheet.lines), np.full(len(numbers[0]), np.nan)
    if not placed:
        if lengths := [roles[key] for key in ABMN if key in roles and table.unit(roles[key])]:
            raise table.error(
                f"{table.quote(lengths)} are lengths. Head places xa, xb, xm and xn, and keep a, b,"
                " m and n for the electrodes' numbers."
            )
        a, b, m, n = (columns.pop(key, far) for key in ABMN)
        return Readings(path, lines, np.c_[a, np.nan_to_num(b), m, np.nan_to_num(n)], None, columns)
    blocks = [
        [columns.pop(axis + each, far if axis == "x" else 0 * lines) for each in ABMN]
        for axis in "xyz"
    ]
    places = np.transpose(blocks)
    missing = np.isnan(places).any(axis=2) & [True, syscal, True, syscal]
    places[np.isin(np.abs(places), _REMOTE)] = np.nan
    electrodes, abmn = numbered(places)
    abmn[missing] = np.nan
    return Readings(path, lines, abmn, electrodes, columns, on_cable=True)


def _syscal_roles(names: Sequence[str]) -> Mapping[str, int]:
    """Its M is a chargeability, and its Dev. only the scatter among stacks."""
    known = {"vp": "voltage", "vmn": "voltage", "in": "current", "iab": "current", "rho": "rhoa"}
    return {known[name]: names.index(name) for name in known if name in names}


def read_electrodes(path: Path) -> Array:
    """A row each, in the order of their numbers if a column gives those."""
    labels, heights = ("electrode", "number", "label", "id", "no"), ("z", "elevation", "height")
    table = Table.read(path, expected=[*labels, *heights])
    x, y = table.require(["x"])["x"], table.find("y")
    z = next((j for j in map(table.find, heights) if j is not None), None)
    axes = [j for j in (x, y, z) if j is not None]
    points = table.numbers(axes) * [scale(path, table.headings[j], "length") for j in axes]
    if len(missing := np.flatnonzero(np.isnan(points).any(axis=1))):
        raise table.error("a coordinate is missing. Fill it in.", missing[0])
    if commented := table.sheet.commented:
        raise table.error(
            f"line {commented[0]} starts with a comment mark, which would give the electrodes after"
            " it other numbers. Correct or remove it."
        )
    if z is None:  # places on a map, or along a level line
        points = np.column_stack([points, np.zeros(len(points))])
    label = next((j for j in map(table.find, labels) if j is not None), None)
    if label is None or not all(map(str.isdigit, table.text(label))):
        return points
    numbers = table.text(label).astype(int)
    if not np.array_equal(np.sort(numbers), np.arange(1, len(numbers) + 1)):
        raise table.error(f"number the electrodes from 1 to {len(numbers)}, each once.")
    return points[np.argsort(numbers)]


def read_log(
    path: Path,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    sheet: str | None,
    no_data: Any,
) -> Observations:
    """Resistivities at points. Beside a line the height is z, which the mesh calls y."""
    columns, first = dict(columns or {}), Lines(path, Table.lines_of(path)[:1], "#").next
    if not columns and first and first.whole and len(first.numbers) in (3, 4):  # no header
        roles = [*"xyz"[: len(first.numbers) - 1], "value"]
        columns = {role: f"column {k}" for k, role in enumerate(roles, 1)}
    table = Table.read(path, columns, decimal, sheet)
    if table.find("y") is None and (z := table.find("z")) is not None:
        columns |= {"y": table.headings[z], "z": ""}
    return read_observations(path, MAIN, None, columns, no_data, decimal=decimal, sheet=sheet)
