"""Res2DInv's files: the general array, and the standard arrays by their spacing a and factor n."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from fespde import Array

from .geometry import draped, flat_factors, levelled
from .lines import Line, Lines, is_count
from .readings import Readings, note, numbered

GENERAL, POLE_DIPOLE, FAR = 11, 6, np.nan
# A, B, M and N from the leftmost, in spacings. A dipole-dipole is B A M N, for a positive k.
_ARRAYS: dict[int, tuple[str, Callable[[float], tuple[float, ...]]]] = {
    1: ("Wenner", lambda n: (0, 3, 1, 2)),
    2: ("pole-pole", lambda n: (0, FAR, 1, FAR)),
    3: ("dipole-dipole", lambda n: (1, 0, 1 + n, 2 + n)),
    4: ("Wenner beta", lambda n: (1, 0, 2, 3)),
    5: ("Wenner gamma", lambda n: (0, 2, 1, 3)),
    6: ("pole-dipole", lambda n: (0, FAR, n, n + 1) if n > 0 else (1 - n, FAR, 1, 0)),
    7: ("Wenner-Schlumberger", lambda n: (0, 2 * n + 1, n, n + 1)),
}
_WITH_FACTOR = (3, 6, 7)
_LISTED = {4: [0, 1, 2, 3], 3: [0, 2, 3], 2: [0, 2]}  # which of A, B, M and N a row places
_COMMENT = r"^\s*;(?!;|\s*$)"


def _after_title(path: Path, texts: Sequence[str]) -> Lines:
    title = next((i for i, text in enumerate(texts) if not re.match(_COMMENT, text)), 0)
    lines = Lines(path, texts[title + 1 :], _COMMENT, title + 2)
    while lines.next and not lines.next.numbers and lines.at < 3:
        lines.at += 1
    return lines


def is_res2dinv(path: Path, texts: Sequence[str]) -> bool:
    lines = _after_title(path, texts[:60])
    start = lines.lines[lines.at : lines.at + 3]
    return (
        len(start) == 3
        and len(start[0].numbers) == 1 >= len(start[2].numbers)
        and is_count(start[1])
    )


def read_res2dinv(path: Path, texts: Sequence[str]) -> Readings:
    lines = _after_title(path, texts)
    lines.take("the unit spacing")
    array = lines.count("the array's number")
    if array != GENERAL and array not in _ARRAYS:
        known = ", ".join(f"{number} ({name})" for number, (name, _) in _ARRAYS.items())
        raise lines.error(
            lines.lines[lines.at - 1],
            f"Res2DInv's array {array} cannot be read, only {known} and 11 (general). Export the"
            " survey as a general array or, with boreholes or in 3D, in the unified format.",
        )
    if array == GENERAL:
        lines.count("the sub-array's number")
    _skip_remote(lines)
    resistances = False
    if _caption(lines, "") or array == GENERAL:
        resistances = bool(lines.count("the type of measurement", (0, 1)))
    count, counted = lines.count("the number of readings"), lines.lines[lines.at - 1]
    location = lines.count("the type of x-location", (0, 1, 2))
    if with_ip := lines.count("whether there are IP values", (0, 1, 2)):
        for what in ("name", "unit", "timing"):
            lines.take(f"the IP values' {what}")
    if with_errors := _caption(lines, "error"):
        _caption(lines, "")
        lines.count("the type of error estimate", (0,))
    rows = lines.rows(count, "readings", counted)
    extras = _Extras(bool(with_ip), with_errors)
    if not rows:
        return Readings(path, np.empty(0, int), np.empty((0, 4)), np.empty((0, 2)))
    if array == GENERAL:
        places, values = _general(lines, rows, extras)
    else:
        places, values = _standard(lines, rows, extras, array, location)
    electrodes, abmn = numbered(places)
    taped = location == 2
    columns = {"resistance" if resistances else "rhoa": values[:, 0]}
    columns |= {"std": values[:, 1]} if with_errors else {}
    if not resistances and (taped or not np.ptp(electrodes[:, 1])):
        columns["k"] = flat_factors(electrodes * [1, 0], abmn)
    electrodes = _on_topography(lines, electrodes, taped)
    return Readings(path, np.array([row.number for row in rows]), abmn, electrodes, columns)


class _Extras:
    """What follows a row's value: its IP values, then the error of each."""

    def __init__(self, with_ip: bool, with_errors: bool) -> None:
        self.with_ip, self.with_errors = with_ip, with_errors

    def values(self, lines: Lines, row: Line, start: int) -> tuple[float, float]:
        width = (1 + self.with_ip) * (1 + self.with_errors)
        if not self.with_ip or self.with_errors or len(row.numbers) < start + width:
            lines.require(row, start + width)
        return row.numbers[start], row.numbers[start + width // 2] if self.with_errors else np.nan


def _caption(lines: Lines, word: str) -> bool:
    """Pass a line of text that holds this word, if one comes next."""
    found = bool(lines.next and not lines.next.numbers and word in lines.next.text.lower())
    lines.at += found
    return found


def _skip_remote(lines: Lines) -> None:
    if _caption(lines, "remote"):
        while _caption(lines, "remote"):
            lines.take("a remote electrode's place")
        _caption(lines, "factor")
        note(lines.path, "its remote electrodes are taken to be at infinity.")


def _general(lines: Lines, rows: Sequence[Line], extras: _Extras) -> tuple[Array, Array]:
    places, values = np.full((len(rows), 4, 2), FAR), []
    for own, row in zip(places, rows, strict=True):
        if row.numbers[0] not in _LISTED:
            raise lines.error(row, "should start with its number of electrodes: 2, 3 or 4.")
        listed = _LISTED[int(row.numbers[0])]
        values.append(extras.values(lines, row, end := 1 + 2 * len(listed)))
        if not np.isfinite(row.numbers[:end]).all():
            raise lines.error(row, "a coordinate is missing. Fill it in.")
        own[listed] = np.reshape(row.numbers[1:end], (-1, 2))
    return places, np.array(values)


def _standard(
    lines: Lines, rows: Sequence[Line], extras: _Extras, array: int, location: int
) -> tuple[Array, Array]:
    """A row is x, a, perhaps n, and the value. Its x is the leftmost electrode's or the middle."""
    start = 3 if array in _WITH_FACTOR else 2
    values = np.array([extras.values(lines, row, start) for row in rows])
    for row in rows:
        factor = abs(row.numbers[2]) if array == POLE_DIPOLE else row.numbers[start - 1]
        if not (np.isfinite(row.numbers[:start]).all() and row.numbers[1] > 0 and factor > 0):
            raise lines.error(row, "needs an x, and a spacing and a factor n above 0.")
    x, spacing = np.array([row.numbers[:2] for row in rows]).T[:, :, None]
    offsets = spacing * np.array([_ARRAYS[array][1](row.numbers[start - 1]) for row in rows])
    # A pole-dipole's middle is between A and N or between A and M, as the program has it. The
    # wrong one scatters the electrodes.
    middles = [np.nanmax(offsets, axis=1) / 2 * (location == 1)]
    middles += [offsets[:, [0, 2]].mean(axis=1)] * (array == POLE_DIPOLE and location == 1)
    choices = [np.stack([x + offsets - middle[:, None], 0 * offsets], 2) for middle in middles]
    return min(choices, key=lambda places: len(numbered(places)[0])), values


def _on_topography(lines: Lines, electrodes: Array, taped: bool) -> Array:
    """A list of heights may follow the readings: 1 if its x is horizontal, or 2 if taped."""
    _caption(lines, "topo")
    kind = 0
    if lines.next and is_count(lines.next):
        kind = lines.count("the type of topography", (0, 1, 2))
    if kind:
        ground, along = _topography(lines), electrodes[:, 0]
        first = lines.count("the topography's point at the first electrode") if lines.next else 0
        covered = ground[:, 0].min() <= along.min() and along.max() <= ground[:, 0].max()
        if not covered and 0 < first <= len(ground):
            moved = ground[:, 0] + along.min() - ground[first - 1, 0]
            ground[:, 0] = moved if along.max() <= moved.max() else ground[:, 0]
        electrodes = draped(lines.path, along, ground, kind == 2)
    elif taped:
        electrodes = levelled(lines.path, electrodes)
    for line in lines.lines[lines.at :]:
        if any(line.numbers):
            note(
                lines.path,
                f"what follows from line {line.number}, such as fixed regions, a layer of water or"
                " map coordinates, is not used.",
            )
            break
    return electrodes


def _topography(lines: Lines) -> Array:
    what = "points of the topography"
    if not (count := lines.count(f"the number of {what}")):
        raise lines.error(lines.lines[lines.at - 1], "the topography has no points.")
    return lines.table(lines.rows(count, what), 2)
