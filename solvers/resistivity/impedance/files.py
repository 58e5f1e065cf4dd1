"""Scans in a problem file."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fespde
from fespde import Array, InputError

from ..defaults import RESISTANCE
from ..geometry import ROLES
from .patterns import COLUMNS, VOLTAGE, Patterns
from .scan import Scan, readings_of, shaped


def read_matrix(path: Path, **keys: Any) -> Array:
    """A .npy file, or a table of numbers alone. `keys` are those of `Table.read`."""
    if path.suffix.lower() == ".npy":
        return fespde.read_image(path)
    table = fespde.Table.read(path, expected=["column 1"], **keys)
    return table.numbers(range(len(table.headings)))


def read_voltages(path: Path, currents: Any, patterns: Any, **keys: Any) -> fespde.Observations:
    """A row a reading; or else a row an injection, and a column a measurement."""
    if path.suffix.lower() != ".npy":
        table = fespde.Table.read(path, expected=[*COLUMNS, "column 1"], **keys)
        if any(table.find(name) is not None for name in COLUMNS):
            return read_rows(path, VOLTAGE, **keys)
    own = _patterns(currents, patterns)
    shape = len(own.currents), len(own.patterns)
    return readings_of(shaped(str(path), read_matrix(path, **keys), shape))


def read_rows(path: Path, quantity: str, **keys: Any) -> fespde.Observations:
    names = COLUMNS if quantity == VOLTAGE else ROLES
    table = fespde.Table.read(path, expected=[*names, quantity], **keys)
    value = "value" if table.find(quantity) is None else quantity
    found = table.require([*names, value])
    if (unit := table.unit(found[value])) and unit[0] in "mkµμu":
        raise table.error(f"the readings are in {unit}. Give them in volts, or in ohms.")
    numbers = table.numbers([*found.values()])
    if (missing := np.isnan(numbers).any(axis=1)).all():
        raise table.error("holds no readings.")
    if missing.any():
        note = table.skipped(np.flatnonzero(missing), "with a missing number")
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    *columns, values = numbers[~missing].T
    return fespde.Observations(
        None, values, quantity, columns=dict(zip(names, columns, strict=True))
    )


def prepared(
    sets: Sequence[fespde.Observations],
    currents: Any,
    patterns: Any,
    reference: Any,
    condense: bool,
) -> tuple[list[fespde.Observations], dict[str, Any]]:
    """The sets and the model's keys, with the files that those name read."""
    keys: dict[str, Any] = {}
    scans = [each for each in sets if each.quantity == VOLTAGE]
    if scans:
        own = _patterns(currents, patterns)
        keys |= vars(own)
    if isinstance(reference, Path):
        path = reference
        found = read_voltages(path, currents, patterns) if scans else read_rows(path, RESISTANCE)
        keys["reference"] = reference = replace(found, name=path.name)
    if not condense:
        return [*sets], keys
    if len(scans) != 1 or np.asarray(scans[0].noise).ndim:
        raise InputError("condense takes one set of voltages, with one noise for all of them.")
    before = None if reference is None else _as_matrix(reference, own)
    scan = Scan(_as_matrix(scans[0], own), own.currents, own.patterns, before).condensed()
    data = readings_of(scan.voltages, scans[0].noise, scans[0].name)
    data = replace(data, errors=scans[0].errors, unit=scans[0].unit)
    return [data if each is scans[0] else each for each in sets], scan.keys


def _patterns(*given: Any) -> Patterns:
    currents, patterns = (read_matrix(each) if isinstance(each, Path) else each for each in given)
    return Patterns.checked(currents, patterns)


def _as_matrix(data: fespde.Observations, patterns: Patterns) -> Array:
    """Repeated readings are averaged."""
    places, shape = tuple(patterns.rows_of(data)), (len(patterns.currents), len(patterns.patterns))
    sums, counts = np.zeros(shape), np.zeros(shape)
    np.add.at(sums, places, data.values)
    np.add.at(counts, places, 1)
    return np.asarray(sums / np.where(counts, counts, np.nan))
