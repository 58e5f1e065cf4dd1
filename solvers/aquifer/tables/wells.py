"""The table of wells."""

import warnings

import numpy as np

from fespde import Array, InputError, Observations, Table, read_observations

from ..wells import Wells
from .columns import find, places, require
from .units import LENGTH, Units


def located(table: Table, crs: str | None) -> Observations:
    """The wells' points, with their unit and projection."""
    require(table, "well")
    if not (columns := places(table)):
        table.require(["x", "y"])
    for row in np.flatnonzero(np.isnan(table.numbers([*columns.values()][:2])).any(axis=1)):
        raise table.error("a coordinate is missing. Fill it in, or remove the row.", row)
    flat = {name: j for name, j in columns.items() if not name.startswith("z")}
    rows = np.arange(len(table))
    return read_observations(
        table.arranged(rows, {**flat, "value": rows + 1.0}), "well", no_data=[], crs=crs
    )


def read_wells(table: Table, points: Array, units: Units) -> Wells:
    names = require(table, "well").text
    for row in np.flatnonzero(names == ""):
        raise table.error("the well has no name. Give it one.", row)

    def lengths(role: str) -> Array:
        column = find(table, role)
        if not column:
            return np.full(len(table), np.nan)
        return table.column(column.index) * units.factor(column.unit, LENGTH, column.where)

    radius, z, screen, top, bottom = map(lengths, ("radius", "z", "screen", "top", "bottom"))
    radius = np.where(np.isnan(radius), lengths("diameter") / 2, radius)
    if (screened := np.isfinite(top + bottom)).any():
        for row in np.flatnonzero(top < bottom):
            raise table.error(
                "the screen's top is below its bottom. Give heights, which rise upward. For a"
                " model in plan view, remove these columns.",
                row,
            )
        if np.isnan(z).all():
            warnings.warn(
                f"{table.path.name}: the screens' tops and bottoms make the aquifer 3D. For a model"
                " in plan view, remove those columns.",
                stacklevel=2,
            )
        z = np.where(screened, (top + bottom) / 2, z)
        screen = np.where(screened, top - bottom, screen)
    if solid := np.isfinite(z).any():
        for row in np.flatnonzero(np.isnan(z)):
            raise table.error("z is missing. Give every well one, or none for plan view.", row)
        points = np.column_stack([points, z])
    try:
        return Wells(names, points, radius, np.nan_to_num(screen) * solid)
    except InputError as error:
        raise table.error(str(error)) from None
