"""A table of readings to forecast, read as the run's own tables were. No row is passed over."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ...models.noise import BOUND, Noise
from ...models.observations import RAY, SINOGRAM, Observations
from ..tables.coordinates import places_in
from ..tables.headers import split_unit
from ..tables.measurements import Measurements
from ..tables.tables import AXES, CARRIED, GLOBE, Table
from .file import ImageSource, Source
from .hooks import Hooks


@dataclass(frozen=True, eq=False)
class NewReadings:
    """`given` are the table's own headings and columns, to print again. The values mean nothing.

    keys: those of the model that its hooks changed.
    """

    observations: Observations
    given: Sequence[tuple[str, NDArray[Any]]]
    lines: Indices
    warnings: Sequence[str]
    keys: Mapping[str, Any] = field(default_factory=dict)


def changed(hooks: Hooks, changes: Sequence[str]) -> dict[str, Any]:
    """Each KEY=VALUE as a key of [model]. A value that is not TOML is text, such as a path."""
    keys: dict[str, Any] = {}
    for each in changes:
        key, _, text = (part.strip() for part in each.partition("="))
        if not text:
            raise InputError(f"--with {each}: give KEY=VALUE, as in pumping=plan.csv.")
        keys[key] = text
        with suppress(tomllib.TOMLDecodeError):
            keys[key] = tomllib.loads(f"value = {text}")["value"]
    try:
        return hooks.checked(keys, partly=True) if keys else {}
    except InputError as error:
        raise InputError(f"--with: {error}") from None


def through_hooks(
    hooks: Hooks,
    table: Table,
    source: Source | ImageSource,
    own: Mapping[str, Any],
    plain: Callable[[], NewReadings],
) -> NewReadings:
    """The table as the model reads and prepares it. If it does not read it, `plain` does."""
    sheet, source = table.sheet, replace(source, noise=Noise(), name="")
    if isinstance(source, Source):
        source = replace(source, columns={**table.renamed}, decimal=table.decimal, sheet=None)  # type: ignore[arg-type]
    sets, read = hooks.read(sheet.path, source, own, planned=True)
    if sets:
        given = [(heading, _shown(table, j, [])) for j, heading in enumerate(sheet.headings)]
        new = NewReadings(sets[0].observations, given, np.asarray(sheet.lines), [])
    else:
        new = plain()
        sets = [Measurements(sheet.path, new.observations, new.lines, {}, [])]
    sets, prepared = hooks.with_keys(read.keys).prepared(sets, planned=True)
    data = sets[0].observations
    if len(sets) > 1 or len(data.values) != len(new.lines):
        raise table.error("the model does not read it as one reading a row. Give such a table.")
    # The form of the noise is the run's, and no default of the model's.
    data, notes = replace(data, errors=Noise()), [*new.warnings, *read.notes, *prepared.notes]
    return replace(new, observations=data, warnings=notes, keys={**read.keys, **prepared.keys})


def open_like(path: Path, source: Source | ImageSource, model: Measurements) -> Table:
    """With those of the source's `columns` that the table has."""
    own = source if isinstance(source, Source) else Source(source.file, source.quantity)
    renamed = {role.lower(): heading for role, heading in (own.columns or {}).items()}
    expected = [*CARRIED, *filter(None, renamed.values()), *model.observations.columns]
    table = Table.read(path, expected=expected)
    for role, heading in renamed.items():
        with suppress(InputError):
            if (trial := replace(table, renamed={**table.renamed, role: heading})).find(
                role
            ) is not None:
                table = trial
    # The run's decimal mark settles only what the table leaves open.
    numeric = [j for j in range(len(table.sheet.headings)) if table.sheet.holds_numbers(j)]
    with suppress(InputError):
        table.numbers(numeric or [0])
        return table
    return replace(table, decimal=own.decimal)


def read_new(
    table: Table, quantity: str, run: Sequence[Measurements], bounds: Array | None, crs: str
) -> NewReadings:
    """For the `run`'s sets, and a mesh with these bounds in this projection."""
    sheet, count = table.sheet, len(table.sheet.lines)
    if not count:
        raise table.error("has no rows below its header. Add the readings to forecast.")
    roles = {role: j for role in (*AXES, *GLOBE) if (j := table.find(role)) is not None}
    unplaced = table.find("well") is not None or not all(m.observations.placed for m in run)
    if quantity == SINOGRAM:
        roles = table.require(RAY)
        points = _complete(table, [*roles.values()]) * [table.degrees_in_unit(roles["angle"]), 1]
        notes = [f"{sheet.path.name}: {note}" for note in table.ignored(roles.values(), len(AXES))]
    elif unplaced and not roles:
        points = np.empty((count, 0))
        notes = [f"{sheet.path.name}: {note}" for note in table.ignored((), len(AXES))]
    else:
        places = places_in(table, bounds, crs)
        points, notes = places.points, places.warnings
    placing = [j for role, j in roles.items() if role not in GLOBE]
    others = {k: j for k, j in table.others(placing).items() if k not in (*AXES, *RAY, BOUND)}
    _require_units(table, others, placing * (quantity != SINOGRAM), run)
    # Beside a mean, a std is an earlier forecast's and no noise.
    std = table.find("std") if table.find("mean") is None else None
    noise = None if std is None else _complete(table, [std])[:, 0]
    columns = {key: table.entries(key, j, placing) for key, j in others.items() if j != std}
    values = np.arange(1.0, count + 1)
    data = Observations(points, values, quantity, noise, sheet.path.name, columns=columns, crs=crs)
    given = [(heading, _shown(table, j, placing)) for j, heading in enumerate(sheet.headings)]
    return NewReadings(data, given, np.asarray(sheet.lines), notes)


def _complete(table: Table, columns: Sequence[int]) -> Array:
    numbers = table.numbers(columns)
    for row, k in np.argwhere(np.isnan(numbers)).tolist():
        raise table.error(f"{table.quote([columns[k]])} is missing. Fill it in.", row)
    return numbers


def _require_units(
    table: Table, others: dict[str, int], axes: Sequence[int], run: Sequence[Measurements]
) -> None:
    """Nothing is converted, so hours would pass for the run's minutes."""
    for each in run:
        pairs = [
            (others[key], each.units[key]) for key in CARRIED if key in others and key in each.units
        ]
        stated = "" if each.observations.crs else each.observations.length_unit
        for j, theirs in [*pairs, *((j, stated) for j in axes)]:
            ours = split_unit(table.sheet.headings[j])[1]
            if ours and theirs and not _one_unit(ours.lower(), theirs.lower()):
                raise table.error(
                    f"{table.quote([j])} is in {ours}, but {each.path.name} has {theirs}. Convert"
                    " it, and give it that unit."
                )


def _one_unit(first: str, second: str) -> bool:
    spellings = (
        "s sec seconds",
        "min minutes",
        "h hr hours",
        "d days",
        "m meters metres",
        "ft feet",
    )
    return first == second or any({first, second} <= set(each.split()) for each in spellings)


def _shown(table: Table, column: int, beside: Sequence[int]) -> NDArray[Any]:
    entries = table.entries(table.sheet.headings[column], column, beside)
    if entries.dtype.kind != "U" and np.isnan(entries).any():  # a blank cell stays blank
        return np.where(np.isnan(entries), "", np.char.mod("%.15g", entries))
    whole = entries.dtype.kind != "U" and np.all((entries % 1 == 0) & (abs(entries) < 1e15))
    return entries.astype(int) if whole else entries
