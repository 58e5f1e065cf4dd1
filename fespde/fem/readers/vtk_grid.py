"""The cells of a VTK dataset, whichever kind of file held it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from .cells import nodes_in
from .others import TAG_ARRAYS, add_tags
from .polyhedra import Shaped, alike, fill, recognise
from .raw import RawMesh

POLYHEDRON = 42
# The parts of a PolyData, in the order of its cells, with their types.
POLY_TYPES = 2, 4, 7, 6
_TYPES = {
    1: "vertex", 3: "line", 5: "triangle", 8: "quad", 9: "quad", 10: "tetra", 11: "hexahedron",
    12: "hexahedron", 13: "wedge", 14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8",
    24: "tetra10", 25: "hexahedron20", 26: "wedge15", 27: "pyramid13", 28: "quad9",
    29: "hexahedron27", 32: "wedge18", 34: "triangle7",
}  # fmt: skip
_LAGRANGE = {
    68: ("line", "line3"), 69: ("triangle", "triangle6", "triangle7"), 70: ("quad", "quad9"),
    71: ("tetra", "tetra10"), 72: ("hexahedron", "hexahedron27"), 73: ("wedge",), 74: ("pyramid",),
}  # fmt: skip
_GHOSTS = "vtkGhostType"
_MOST_POINTS = 10**8  # a few bytes can announce a grid of any size


@dataclass
class Grid:
    """Cell i has `types[i]`, and lists `entries[starts[i] : ends[i]]`.

    A polyhedron lists its number of faces, and then the size and the nodes of each.
    """

    points: Array
    types: Indices
    starts: Indices
    ends: Indices
    entries: Indices
    cell_data: dict[str, NDArray[Any]] = field(default_factory=dict)
    point_data: dict[str, NDArray[Any]] = field(default_factory=dict)


def is_needed(name: str) -> bool:
    """Whether an array of values bears on the mesh."""
    return bool(TAG_ARRAYS.search(name)) or name.lower() in (_GHOSTS.lower(), "idomain", "ibound")


def lattice(axes: Sequence[Array]) -> Array:
    """The points of a tensor grid, with x running fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def image_points(extent: Indices, origin: Array, spacing: Array, direction: Array) -> Array:
    if (count := math.prod(counts_of(extent))) > _MOST_POINTS:
        raise InputError(f"has {count:,} points, and the limit is {_MOST_POINTS:,}. Coarsen it.")
    steps = lattice([np.arange(low, high + 1.0) for low, high in extent.reshape(3, 2)])
    return np.asarray(origin + (steps * spacing) @ direction.reshape(3, 3).T)


def counts_of(extent: Indices) -> list[int]:
    return [int(high - low + 1) for low, high in extent.reshape(3, 2)]


def structured(points: Array, extent: Indices) -> Grid:
    if len(points) != math.prod(counts := counts_of(extent)):
        raise ValueError("its number of points does not fit its dimensions")
    nodes = np.arange(len(points)).reshape(counts[::-1]).squeeze()
    corners = [
        nodes[tuple(slice(step, step + n - 1) for step, n in zip(steps, nodes.shape, strict=True))]
        for steps in np.ndindex(*[2] * nodes.ndim)
    ]
    starts = len(corners) * np.arange(corners[0].size)
    types = np.full(len(starts), (1, 3, 8, 11)[nodes.ndim])
    return Grid(points, types, starts, starts + len(corners), np.stack(corners, axis=-1).ravel())


def joined(points: Array, parts: Sequence[Grid]) -> Grid:
    """The cells of all the parts, which have these points in common."""
    shifts = np.cumsum([0, *(len(part.entries) for part in parts)])
    columns = [
        (part.types, part.starts + shift, part.ends + shift, part.entries)
        for part, shift in zip(parts, shifts, strict=False)
    ]
    types, starts, ends, entries = np.empty((4, 0), dtype=int)
    if columns:
        types, starts, ends, entries = map(np.concatenate, zip(*columns, strict=True))
    return Grid(points, types, starts, ends, entries)


def to_mesh(grids: Sequence[Grid], field_data: dict[str, NDArray[Any]]) -> RawMesh:
    """One mesh of all the pieces of a dataset."""
    elements: list[Shaped] = []
    points = cells = 0
    for grid in grids:
        elements += [(s, nodes + points, rows + cells) for s, nodes, rows in _elements(grid)]
        points, cells = points + len(grid.points), cells + len(grid.types)
    elements.sort(key=lambda each: each[2][0])
    raw = RawMesh(np.vstack([np.empty((0, 3)), *(grid.points for grid in grids)]))
    raw.points, blocks = fill(raw.points, elements)
    raw.blocks = [block for block, _ in blocks]
    if general := sum(len(rows) for shape, _, rows in elements if not isinstance(shape, str)):
        raw.notes.append(
            f"it has {general} polygons or polyhedra, so its cells were split into simplices."
        )
    data = {
        name: np.concatenate([grid.cell_data[name] for grid in grids])
        for name in (grids[0].cell_data if grids else ())
        if all(np.size(grid.cell_data.get(name, ())) == len(grid.types) for grid in grids)
    }
    for name, values in data.items():
        if name.lower() in ("idomain", "ibound") and (off := np.sum(~(np.abs(values) > 0))):
            raw.notes.append(f"its {off} cells that {name} marks inactive are part of the mesh.")
    by_block = {name: [values[rows] for _, rows in blocks] for name, values in data.items()}
    add_tags(raw, by_block, field_data, {})
    return raw


def _elements(grid: Grid) -> Iterator[Shaped]:
    sizes = grid.ends - grid.starts
    if len(sizes) != len(grid.types) or (sizes < 0).any() or (grid.ends > len(grid.entries)).any():
        raise ValueError("the sizes of its cells do not fit their nodes")

    @cache
    def places() -> Indices:
        return np.unique(grid.points, axis=0, return_inverse=True)[1].ravel()

    # Left out are empty cells, and those that are copies (1), refined (8) or blanked (32).
    ghosts = grid.cell_data.get(_GHOSTS, np.zeros(len(sizes))).astype(int)
    shown = np.flatnonzero((grid.types != 0) & (sizes > 0) & (ghosts & (1 | 8 | 32) == 0))
    blanked = grid.point_data.get(_GHOSTS, np.zeros(len(grid.points))).astype(int) & 2 > 0
    for members in alike((256 * sizes + grid.types)[shown]):
        rows = shown[members]
        number, size = int(grid.types[rows[0]]), int(sizes[rows[0]])
        entries = grid.entries[grid.starts[rows, None] + np.arange(size)]
        layouts = (
            _polyhedra(entries) if number == POLYHEDRON else [((), entries, np.arange(len(rows)))]
        )
        for faces, nodes, chosen in layouts:
            if nodes.min() < 0 or nodes.max() >= len(grid.points):
                raise InputError("an element refers to a node that is not there. Export it again.")
            kept = ~blanked[nodes].any(axis=1)
            nodes, own = nodes[kept], rows[chosen][kept]
            if len(own) and (faces := faces or _faces(number, size)):
                for shape, found, among in recognise(faces, nodes, places()[nodes]):
                    yield shape, found, own[among]
            elif len(own):
                cell_type, nodes = _standard(number, nodes, grid.points)
                yield cell_type, nodes, np.repeat(own, len(nodes) // len(own))


def _polyhedra(entries: Indices) -> Iterator[tuple[Any, Indices, Indices]]:
    """For each way to list faces: their columns, the nodes, and the rows that list them so."""
    left = np.arange(len(entries))
    while len(left):
        first, counts, faces = entries[left[0]].tolist(), [0], []
        at = 1
        while at < len(first) and first[at] > 0:
            faces.append(
                tuple(range(at - len(counts), at - len(counts) + min(first[at], len(first))))
            )
            counts.append(at)
            at += first[at] + 1
        if at != len(first) or len(faces) != first[0] or len(faces) < 2:
            raise ValueError("the faces of a polyhedron do not fit their counts")
        same = (entries[left[:, None], counts] == entries[left[0], counts]).all(axis=1)
        yield tuple(faces), np.delete(entries[left[same]], counts, axis=1), left[same]
        left = left[~same]


def _faces(number: int, size: int) -> tuple[tuple[int, ...], ...]:
    """The faces of a polygon, or of a prism on a pentagon or a hexagon. Other cells give none."""
    if number == 7:
        return (tuple(range(size)),)
    if (number, size) not in ((15, 10), (16, 12)):
        return ()
    n = size // 2
    walls = ((i, (i + 1) % n, n + (i + 1) % n, n + i) for i in range(n))
    return tuple(range(n)), tuple(range(n, size)), *walls


def _standard(number: int, nodes: Indices, points: Array) -> tuple[str, Indices]:
    size = nodes.shape[1]
    if number in (2, 4, 6):  # chains of vertices, lines and triangles
        windows = np.lib.stride_tricks.sliding_window_view(nodes, number // 2, axis=1)
        return _TYPES[number - 1], windows.reshape(-1, number // 2)
    if number in _TYPES and size != nodes_in(_TYPES[number]):
        raise ValueError(f"a cell of type {_TYPES[number]} has {size} nodes")
    cell_type = _TYPES.get(number) or {nodes_in(t): t for t in _LAGRANGE.get(number, ())}.get(size)
    if not cell_type:
        raise InputError(
            f"has cells of VTK's type {number} with {size} nodes. Export plain ones of first or "
            "second order."
        )
    if number in (8, 11):  # pixels and voxels list their corners row by row
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
    if number == 72 and size == 27:  # VTK 9 swapped the nodes of two edges
        x = points[nodes[:, [2, 6, 18, 19]]]
        gaps = np.linalg.norm(x[:, 2:] - x[:, :2].mean(axis=1, keepdims=True), axis=2)
        if gaps[:, 0].sum() > gaps[:, 1].sum():
            nodes = nodes[:, [*range(18), 19, 18, *range(20, 27)]]
    return ("triangle6", nodes[:, :6]) if cell_type == "triangle7" else (cell_type, nodes)
