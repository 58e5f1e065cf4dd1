"""Polygons and polyhedra as the standard elements that they are, or else as simplices."""

from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ..mesh_data import Corners, number_sets
from .cells import FACES
from .raw import FACET_TYPES, Block

# Elements of one shape: its type, or else its faces; their nodes; and the rows that they came from.
Shaped = tuple[str | Corners, Indices, Indices]


def alike(rows: Indices) -> Iterator[Indices]:
    """The indices of each set of equal rows."""
    if len(rows) and (rows == rows[0]).all():
        yield np.arange(len(rows))
    elif len(rows):
        kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        yield from np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])


def recognise(faces: Corners, nodes: Indices, places: Indices) -> Iterator[Shaped]:
    """Sort elements by shape. `faces` lists columns of `nodes`, and a polygon has one face.

    Nodes with equal `places` are one vertex. Elements that this flattens are left out.
    """
    firsts = np.column_stack([(places == column[:, None]).argmax(axis=1) for column in places.T])
    for rows in alike(firsts):
        rings = [firsts[rows[0], list(face)].tolist() for face in faces]
        kept = [tuple(v for i, v in enumerate(r) if v != r[i - 1]) or (r[0],) for r in rings]
        if len(faces) > 1:
            kept = [ring for ring in kept if len(ring) > 2]
            if len(kept) < 4:
                continue
        if standard := _standard(kept):
            yield standard[0], nodes[rows][:, standard[1]], rows
        else:
            yield tuple(kept), nodes[rows], rows


def _standard(faces: list[tuple[int, ...]]) -> tuple[str, list[int]] | None:
    """The standard element that has these faces, and its vertices in order."""
    if len(faces) == 1:
        return (FACET_TYPES[len(faces[0])], list(faces[0])) if len(faces[0]) <= 4 else None
    edges = {
        pair for f in faces for i in range(len(f)) for pair in ((f[i - 1], f[i]), (f[i], f[i - 1]))
    }
    for cell_type, own in FACES.items():
        size = 3 if cell_type in ("tetra", "wedge") else 4
        base = next((face for face in faces if len(face) == size), ())
        above = [b for vertex in base for a, b in edges if a == vertex and b not in base]
        order = [*base, *dict.fromkeys(above)]
        if len(order) != 1 + max(map(max, own)):
            continue
        if {frozenset(order[i] for i in face) for face in own} == set(map(frozenset, faces)):
            return cell_type, order
    return None


def without_repeats(blocks: list[Block]) -> list[Block]:
    """Where a first-order element lists a node twice, the simpler element that it stands for."""
    simpler: list[Block] = []
    for cell_type, nodes in blocks:
        repeats = (np.diff(np.sort(nodes, axis=1), axis=1) == 0).any(axis=1)
        faces = (FACES | {"quad": ((0, 1, 2, 3),)}).get(cell_type, ())
        rest = np.ones(len(nodes), dtype=bool)
        if faces and repeats.any():
            for shape, own, rows in recognise(faces, nodes[repeats], nodes[repeats]):
                if isinstance(shape, str):
                    simpler.append((shape, own))
                    rest[np.flatnonzero(repeats)[rows]] = False
        simpler.append((cell_type, nodes[rest]))
    return simpler


def fill(points: Array, elements: list[Shaped]) -> tuple[Array, list[tuple[Block, Indices]]]:
    """The points, and standard elements with the rows that they came from.

    One general polygon or polyhedron turns all elements into simplices, so that they match: a face
    is cut into triangles about its centre, and those are joined to the centre of their solid.
    """
    if all(isinstance(shape, str) for shape, _, _ in elements):
        return points, [((str(shape), nodes), rows) for shape, nodes, rows in elements]
    known: dict[str, Corners] = FACES | {"triangle": ((0, 1, 2),), "quad": ((0, 1, 2, 3),)}
    blocks: list[tuple[Block, Indices]] = []
    added = [points]

    def centres(corners: Indices) -> Indices:
        _, first, numbers = np.unique(number_sets(corners), return_index=True, return_inverse=True)
        added.append(points[corners[first]].mean(axis=1))
        return np.asarray(sum(map(len, added[:-1])) + numbers)

    # By their number of vertices: faces, with their solids' centres if any, and their rows.
    rings: dict[int, list[tuple[Indices, Indices, Indices]]] = {}
    for shape, nodes, rows in elements:
        if isinstance(shape, str) and shape not in known:
            if shape not in ("vertex", "line"):
                raise InputError(f"mixes polygons or polyhedra with {shape}. Export first order.")
            blocks.append(((shape, nodes), rows))
            continue
        faces = known[shape] if isinstance(shape, str) else shape
        apex = nodes[:, :0]
        if len(faces) > 1:
            apex = centres(nodes[:, sorted({v for face in faces for v in face})])[:, None]
        for face in faces:
            rings.setdefault(len(face), []).append((nodes[:, face], apex, rows))
    for size, parts in rings.items():
        middles = centres(np.vstack([ring for ring, _, _ in parts])) if size > 3 else None
        start = 0
        for ring, apex, rows in parts:
            triangles = [ring]
            if middles is not None:
                middle, start = middles[start : start + len(ring)], start + len(ring)
                triangles = [np.column_stack([ring[:, [i - 1, i]], middle]) for i in range(size)]
            simplices = np.vstack([np.hstack([each, apex]) for each in triangles])
            cell_type = "tetra" if apex.size else "triangle"
            blocks.append(((cell_type, simplices), np.tile(rows, len(triangles))))
    return np.vstack(added), blocks
