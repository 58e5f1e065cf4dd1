"""The unified format of BERT and pyGIMLi: counted lists of electrodes, readings and topography."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fespde import Array

from .geometry import draped, levelled
from .lines import Line, Lines, is_count
from .readings import ABMN, Readings, name_and_unit, note, roles_of, scale

_COMMENT = "#"
_AXES = ("x", "y", "z", "h")  # h is a height beside a taped x
_USUAL = (*ABMN, "rhoa", "err")


def is_unified(path: Path, texts: Sequence[str]) -> bool:
    lines = Lines(path, texts[:300], _COMMENT).lines
    return (
        len(lines) > 2 and is_count(lines[0]) and len(lines[1].numbers) > 1 < len(lines[2].numbers)
    )


def read_unified(path: Path, texts: Sequence[str]) -> Readings:
    lines = Lines(path, texts, _COMMENT)
    electrodes, taped = _points(lines, "electrodes")
    rows = lines.rows(lines.count("the number of readings"), "readings")
    if not rows:
        return Readings(path, np.empty(0, int), np.empty((0, 4)), electrodes)
    headings = _headings(lines, rows[0])
    table, roles = lines.table(rows, len(headings)), roles_of(path, headings)
    columns = {key: table[:, j] * scale(path, headings[j], key) for key, j in roles.items()}
    abmn = np.column_stack([columns.pop(key) for key in ABMN])
    electrodes = _on_topography(lines, levelled(path, electrodes) if taped else electrodes)
    return Readings(path, np.array([row.number for row in rows]), abmn, electrodes, columns)


def _words(comment: str) -> list[str]:
    """A unit in brackets belongs to the word before it."""
    return re.findall(r"[^\s,;#(\[]+(?:\s*[(\[][^)\]]*[)\]])?", comment)


def _headings(lines: Lines, first: Line) -> Sequence[str]:
    for words in map(_words, first.comments[::-1]):
        if {*ABMN} <= roles_of(lines.path, [*dict.fromkeys(words)]).keys():
            return words
    if not 4 <= len(first.numbers) <= len(_USUAL):
        raise lines.error(first, "name the columns in a line above, such as '# a b m n r err'.")
    if len(first.numbers) > 4:
        usual = " ".join(_USUAL[: len(first.numbers)])
        note(lines.path, f"no line names the readings' columns, so they are taken as {usual}.")
    return _USUAL[: len(first.numbers)]


def _points(lines: Lines, what: str) -> tuple[Array, bool]:
    """Rows of x, z or of x, y, z, and whether x was taped along the ground."""
    rows = lines.rows(lines.count(f"the number of {what}"), what)
    if not rows:
        return np.empty((0, 2)), False
    width = len(rows[0].numbers)
    headings = ["x", "z"] if width == 2 else ["x", "y", "z"]
    for words in map(_words, rows[0].comments):
        names = [name_and_unit(word)[0] for word in words[:width]]
        headings = words[:width] if "x" in names and {*names} & {*_AXES[1:]} else headings
    table = lines.table(rows, len(headings))
    for row in (row for row, x in zip(rows, table, strict=True) if not np.isfinite(x).all()):
        raise lines.error(row, "a coordinate is missing. Fill it in.")
    axes = {
        name: column * scale(lines.path, heading, "length")
        for heading, column in zip(headings, table.T, strict=True)
        if (name := name_and_unit(heading)[0]) in _AXES
    }
    points = np.column_stack([axes[name] for name in _AXES if name in axes][:3])
    steps = np.diff(points[:, 0])
    in_order = np.all(steps > 0) or np.all(steps < 0)
    if points.shape[1] == 3 and in_order and not points[:, 2].any():
        if np.ptp(points[:, 1]):  # as pyGIMLi saves a line
            note(lines.path, f"the {what} have z = 0 and follow x, so y is taken as their height.")
        points = points[:, :2]
    return points, "h" in axes and points.shape[1] == 2


def _on_topography(lines: Lines, electrodes: Array) -> Array:
    """A third list gives the heights of a line whose electrodes have none."""
    if lines.next is None or not is_count(start := lines.next):
        return electrodes
    ground, taped = _points(lines, "points of the topography")
    if not len(ground):
        return electrodes
    if electrodes.shape[1] == ground.shape[1] == 2 and not electrodes[:, 1].any():
        return draped(lines.path, electrodes[:, 0], ground, taped)
    note(
        lines.path,
        f"the {len(ground):,} further points from line {start.number} are not used: the ground"
        " follows the electrodes. To shape it further, give a mesh of your own.",
    )
    return electrodes
