"""A table of measurements as Observations."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ...models.observations import RAY, SINOGRAM, Observations
from .headers import is_label, split_unit, with_unit
from .numerals import parse
from .tables import AXES, COMPONENTS, Table, skipped, to_csv

NoData = float | str | Sequence[float | str] | None
_COMMON_NO_DATA = (-999.0, -999.25, -9999.0, -99999.0, -999999.0, 9999.0, 99999.0, 1e30, -1e30)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Observations, and how they were read.

    lines: the line of the file that each point stands on.
    headings: the heading of the column that was taken for each role.
    units: what the headings of the observations' named columns state.
    """

    path: Path
    observations: Observations
    lines: Indices
    headings: Mapping[str, str]
    warnings: Sequence[str]
    units: Mapping[str, str] = field(default_factory=dict)

    def to_csv(self, values: Array) -> str:
        """The same rows with other values, under headings that need no `columns`."""
        data = self.observations
        columns = dict(zip(AXES, data.points.T, strict=False)) if data.placed else {}
        columns |= {with_unit(k, self.units.get(k, "")): c for k, c in data.columns.items()}
        names = ["value"] if values.ndim == 1 else COMPONENTS
        columns |= dict(zip(names, np.atleast_2d(values.T), strict=False))
        if isinstance(data.noise, np.ndarray):
            columns["std"] = data.noise
        return to_csv(list(columns), list(columns.values()))


def read_observations(
    path: str | PathLike[str],
    quantity: str = "field",
    noise: float | None = None,
    columns: Mapping[str, str] | None = None,
    no_data: NoData = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read a text table or a workbook: x[,y[,z]], then value or ux,uy[,uz], and optionally std.

    The other columns, such as time and well, become the observations' `columns`.

    quantity: for "sinogram", the columns angle and offset stand in place of the coordinates.
    noise: the standard deviation of the rows that have no std. None: it is learned.
    columns: the file's own headings, as in {"x": "East", "value": "Head"}.
    no_data: what stands for a missing value, beside an empty cell and NA. Such rows are skipped
        with a warning.
    decimal: "." or ",", where the numbers leave it open.
    sheet: the sheet of a workbook that holds several tables.
    """
    table = Table.read(Path(path), columns, decimal, sheet)
    measurements = read_measurements(table, quantity, noise, no_data)
    for message in measurements.warnings:
        warnings.warn(message, stacklevel=2)
    return measurements.observations


def read_measurements(
    table: Table,
    quantity: str,
    noise: float | None = None,
    no_data: NoData = None,
    *,
    dimension: int | None = None,
    name: str = "",
    points_only: bool = False,
) -> Measurements:
    """The measurements in a table. With `points_only` it need hold no values, and all are 0.

    dimension: how many coordinates to read; 0 for readings with no place. None: all that it has.
    """
    sheet = table.sheet
    named = [count for count, axis in enumerate(AXES, 1) if table.find(axis) is not None]
    rays = quantity == SINOGRAM
    axes = table.require(
        RAY if rays else AXES[: max(named, default=1) if dimension is None else dimension]
    )
    d = len(axes)
    vector = table.find("ux") is not None and not _named_value(table, quantity)
    vector = vector or quantity == "velocity"
    width = d if vector else 1
    roles = {} if points_only else _value_columns(table, quantity, axes, vector)
    if (column := table.find("std")) is not None:
        roles["std"] = column
    used = axes | roles
    if len(set(used.values())) < len(used):
        raise table.error("columns gives one heading two meanings. Give each key its own.")
    length_unit = table.require_one_unit([] if rays else axes.values())
    unit = table.require_one_unit(roles.values())

    markers = [no_data] if isinstance(no_data, str | int | float) else list(no_data or ())
    numbers = table.numbers(list(used.values()), [m for m in markers if isinstance(m, str)])
    points, rest = numbers[:, :d], numbers[:, d:]
    codes = [parse(m, ".") if isinstance(m, str) else m for m in markers]
    rest[np.isin(rest, [code for code in codes if code is not None])] = np.nan
    values = np.zeros((len(points), width)) if points_only else rest[:, :width]
    if no_data is None:
        _refuse_undeclared_no_data(table, values)

    notes = []
    complete = ~np.isnan(np.hstack([points, values])).any(axis=1)
    std = rest[:, -1] if "std" in roles and not np.isnan(rest[:, -1]).all() else None
    if std is not None:
        if noise is not None:
            if not np.isnan(std[complete]).any():
                notes.append("noise is not used, because every row has its own std.")
            std = np.where(np.isnan(std), noise, std)
        complete &= ~np.isnan(std)
        for row in np.flatnonzero(complete & (std <= 0)).tolist():
            raise table.error(f"std is {std[row]:g}. A standard deviation must be positive.", row)
    if not complete.any():
        raise table.error(f"no row has all of {', '.join(used)}. Fill in the measurements.")

    lines = np.asarray(sheet.lines)
    if not complete.all():
        notes.append(skipped(lines[~complete].tolist(), "with an empty, NA or no-data entry"))
    notes += table.ignored(used.values(), d)
    if rays:
        points = points * [table.degrees_in_unit(axes["angle"]), 1]
        notes += doubts_about_angles(points[complete, 0])
    replaced: list[int] = []
    if points_only:
        with suppress(InputError):
            replaced += _value_columns(table, quantity, axes, vector).values()
    others = table.others([*used.values(), *replaced])
    others = {k: j for k, j in others.items() if k not in (*used, *AXES, "value", quantity)}
    beside = list(used.values())
    observations = Observations(
        points[complete],
        values[complete] if vector else values[complete, 0],
        quantity,
        noise if std is None else std[complete],
        name or sheet.path.name,
        unit,
        length_unit,
        {key: table.entries(key, j, beside)[complete] for key, j in others.items()},
    )
    headings = {role: sheet.headings[column] for role, column in used.items()}
    messages = [f"{observations.name}: {note}" for note in notes]
    units = {key: split_unit(sheet.headings[j])[1] for key, j in others.items()}
    return Measurements(sheet.path, observations, lines[complete], headings, messages, units)


def doubts_about_angles(angles: Array) -> list[str]:
    if len(np.unique(angles)) < 3 or (span := np.ptp(angles)) > 6.3:
        return []
    return [f"the angles span only {span:.3g} degrees. If they are radians, convert them."]


def _named_value(table: Table, quantity: str) -> list[int]:
    """The columns that are called value, or after the quantity."""
    names = ["value"] if "value" in table.renamed or quantity in AXES else ["value", quantity]
    return sorted({column for name in names if (column := table.find(name)) is not None})


def _value_columns(
    table: Table, quantity: str, axes: Mapping[str, int], vector: bool
) -> dict[str, int]:
    if vector:
        return table.require(COMPONENTS[: len(axes)])
    headings, taken = (
        table.sheet.headings,
        {*axes.values(), table.find("std"), *map(table.find, table.renamed)},
    )
    candidates = _named_value(table, quantity) or [
        column
        for column, heading in enumerate(headings)
        if column not in taken and not is_label(heading) and table.sheet.holds_numbers(column)
    ]
    if len(candidates) == 1:
        return {"value": candidates[0]}
    if candidates:
        cause = f"the columns {table.quote(candidates)} could each be the {quantity}"
    else:
        cause = f"found no column of values among {table.quote(range(len(headings)))}"
    raise table.error(f'{cause}. Call it value, or name it with columns = {{ value = "..." }}.')


def _refuse_undeclared_no_data(table: Table, values: Array) -> None:
    """A customary marker such as −9999 that lies far from all other values is no measurement."""
    suspect = np.isin(values, _COMMON_NO_DATA)
    others = values[~suspect & ~np.isnan(values)]
    if suspect.any() and others.size:
        far = suspect & (abs(values - np.median(others)) > 10 * np.ptp(others))
        for row, column in np.argwhere(far):
            raise table.error(
                f"{values[row, column]:g} looks like a marker for no data. To skip such rows, set"
                f" no_data = {values[row, column]:g}; if it was measured, set no_data = [].",
                row,
            )
