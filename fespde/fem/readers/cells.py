"""Elements of any of a file's types, made into cells of a single type."""

import numpy as np

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ..mesh_data import (
    HEXAHEDRON,
    QUADRILATERAL,
    REFERENCE_CELLS,
    TETRAHEDRON,
    Corners,
    monomials,
    number_sets,
)
from .raw import FACET_TYPES, Block

# The dimension and the number of vertices of each shape.
_SHAPES = {
    "vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4), "polygon": (2, None),
    "tetra": (3, 4), "pyramid": (3, 5), "wedge": (3, 6), "hexahedron": (3, 8),
}  # fmt: skip
_SERENDIPITY = {"quad8": QUADRILATERAL, "hexahedron20": HEXAHEDRON}
FACES: dict[str, Corners] = {
    "tetra": TETRAHEDRON.facets,
    "pyramid": ((0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    "wedge": ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    "hexahedron": HEXAHEDRON.facets,
}
# The two triangles on either diagonal of a quadrilateral, with their second-order nodes.
_HALVES = np.array(
    [[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]]
)


def shape_of(cell_type: str) -> str:
    return cell_type.rstrip("0123456789")


def _shape(cell_type: str) -> tuple[int, int | None]:
    return _SHAPES.get(shape_of(cell_type), (3, None))


def nodes_in(cell_type: str) -> int:
    return int(cell_type.removeprefix(shape_of(cell_type)) or _shape(cell_type)[1] or 0)


def dimension_of(block: Block) -> int:
    return _shape(block[0])[0]


def vertices_of(block: Block) -> Indices:
    return block[1][:, : _shape(block[0])[1]]


def sides_of(block: Block, side: int, sides: dict[str, str]) -> Block:
    """One side of each element, counted from 1. `sides` lists their vertices for each shape."""
    if not 1 <= side <= len(listed := sides[shape_of(block[0])].split()):
        raise ValueError(f"a {shape_of(block[0])} has no side {side}")
    return FACET_TYPES[len(listed[side - 1])], block[1][:, list(map(int, listed[side - 1]))]


def by_type(blocks: list[Block], dimension: int) -> dict[str, Indices]:
    found: dict[str, list[Indices]] = {}
    for block in blocks:
        if dimension_of(block) == dimension and len(block[1]):
            found.setdefault(block[0], []).append(block[1])
    return {cell_type: np.concatenate(parts) for cell_type, parts in found.items()}


def unify(points: Array, blocks: dict[str, Indices]) -> tuple[Array, Block, Indices]:
    """The points, the cells, and for each cell the element that it came from, counted over blocks.

    Serendipity elements get their missing nodes. Mixtures, wedges and pyramids become simplices.
    """
    whole = []
    for cell_type, nodes in blocks.items():
        if cell_type in _SERENDIPITY:
            points, (cell_type, nodes) = _complete(points, cell_type, nodes)
        whole.append((cell_type, nodes))
    types = {cell_type for cell_type, _ in whole}
    starts = np.cumsum([0, *map(len, blocks.values())])
    if len(types) == 1 and types <= set(REFERENCE_CELLS):
        cells = np.concatenate([nodes for _, nodes in whole])
        return points, (types.pop(), cells), np.arange(len(cells))

    for simplex, *others in ("triangle", "quad"), ("triangle6", "quad9"), tuple(FACES):
        if types <= {simplex, *others}:
            pieces = [_split(points, *block) for block in whole]
            parents = [start + rows for start, (_, rows) in zip(starts, pieces, strict=False)]
            cells = np.concatenate([nodes for nodes, _ in pieces])
            return points, (simplex, cells), np.concatenate(parents)
    raise InputError(
        f"its elements ({', '.join(blocks)}) cannot be made into cells of one type. Export lines, "
        "triangles, quadrilaterals, tetrahedra or hexahedra, all of first or all of second order."
    )


def _complete(points: Array, cell_type: str, nodes: Indices) -> tuple[Array, Block]:
    """Add the centres of faces and cells, where the serendipity element's own map puts them."""
    reference, count = _SERENDIPITY[cell_type], nodes.shape[1]
    exponents = reference.exponents(2)
    table = monomials(exponents[(exponents == 2).sum(axis=1) <= 1], reference.nodes)
    weights = table[count:] @ np.linalg.inv(table[:count])
    positions = weights @ points[nodes]
    # Neighbours share the centre of a face, and each cell has its own last.
    faces = reference.centres[-len(weights) : -1]
    shared = number_sets(nodes[:, np.array(faces, dtype=int).reshape(-1, 4)].reshape(-1, 4))
    own = shared.max(initial=-1) + 1 + np.arange(len(nodes))
    numbers = np.column_stack([shared.reshape(len(nodes), -1), own])
    added = np.empty((own[-1] + 1, points.shape[1]))
    added[numbers] = positions
    cells = np.hstack([nodes, len(points) + numbers])
    return np.vstack([points, added]), (reference.curved_type, cells)


def _split(points: Array, cell_type: str, nodes: Indices) -> tuple[Indices, Indices]:
    """Simplices that fill the elements, and the row that each came from."""
    rows = np.arange(len(nodes))
    if cell_type in ("quad", "quad9"):
        corners = points[nodes[:, _HALVES[..., :3]]]
        areas = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
        # The better diagonal leaves the more equal halves; only one will do if a corner is reflex.
        halves = _HALVES[areas.prod(axis=2).argmax(axis=1), :, : 3 if cell_type == "quad" else 6]
        return np.concatenate(nodes[rows[:, None, None], halves]), np.repeat(rows, 2)
    if cell_type == "tetra" or cell_type not in FACES:
        return nodes, rows
    # Join an element's lowest-numbered vertex to each triangle of the faces that it is not on.
    apex, pieces = nodes.min(axis=1), []
    for face in FACES[cell_type]:
        away = rows[(nodes[:, face] != apex[:, None]).all(axis=1)]
        for triangles in halve_faces(nodes[away][:, face]):
            pieces.append((np.column_stack([triangles, apex[away]]), away))
    return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])


def halve_faces(faces: Indices) -> list[Indices]:
    """Cut quadrilaterals at their lowest-numbered vertex, so that both sides of one agree."""
    if faces.shape[1] == 3:
        return [faces]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]
