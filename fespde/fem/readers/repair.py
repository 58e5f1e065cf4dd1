"""From what a file says to a sound mesh: mend what has one meaning, and refuse the rest."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ..mesh_data import MeshData, monomials, number_sets
from .cells import dimension_of, halve_faces, unify, vertices_of
from .formats import Block, RawMesh


def repair(raw: RawMesh) -> tuple[MeshData, list[str]]:
    """The mesh, and a note on each repair that its user should know of."""
    notes: list[str] = []
    blocks = [block for block in raw.blocks if len(block[1])]
    d = max(map(dimension_of, blocks), default=0)
    if d == 0:
        raise InputError("holds no cells. Mesh the geometry, and export it again.")
    blocks = [block for block in blocks if dimension_of(block) == d]
    for cell_type, nodes in blocks:
        if cell_type.startswith("polyhedron"):
            raise InputError("has general polyhedra. Export tetrahedra or hexahedra.")
        if nodes.min() < 0 or nodes.max() >= len(raw.points):
            raise InputError("an element refers to a node that is not there. Export it again.")
    points = _flatten(np.array(raw.points, dtype=float), blocks, d, notes)
    twin = _weld(points, blocks, notes)

    def by_type(blocks: list[Block], dimension: int) -> dict[str, Indices]:
        found: dict[str, list[Indices]] = {}
        for block in blocks:
            if dimension_of(block) == dimension:
                found.setdefault(block[0], []).append(twin[block[1]])
        return {cell_type: np.concatenate(parts) for cell_type, parts in found.items()}

    # Older Gmsh files repeat an element for each group that it is in.
    elements = {kind: _distinct(nodes) for kind, nodes in by_type(blocks, d).items()}
    points, (cell_type, cells), parents = unify(points, elements)
    if len(cells) > sum(map(len, elements.values())):
        counts = " and ".join(f"{len(nodes)} {kind}" for kind, nodes in elements.items())
        notes.append(f"its {counts} elements were split into {len(cells)} of type {cell_type}.")
    data = _oriented(MeshData(points, cells, cell_type))

    regions: dict[str, Indices] = {}
    boundaries: dict[str, Indices] = {}
    for name, members in raw.groups.items():
        if chosen := by_type(members, d):
            picked = [
                _among(nodes, chosen.get(kind, nodes[:0])) for kind, nodes in elements.items()
            ]
            regions[name] = np.flatnonzero(np.concatenate(picked)[parents])
        if chosen := by_type(members, d - 1):
            facets = _facets(data, chosen, name, notes)
            boundaries |= {name: facets} if len(facets) else {}
    for name, nodes in raw.node_sets.items():
        covered = np.isin(data.exterior_facets, twin[np.asarray(nodes, dtype=int)]).all(axis=1)
        if covered.any() and name not in regions:
            boundaries.setdefault(name, data.exterior_facets[covered])

    used, cells = np.unique(data.cells, return_inverse=True)
    boundaries = {name: np.searchsorted(used, facets) for name, facets in boundaries.items()}
    return MeshData(points[used], cells, cell_type, boundaries, regions), notes


def _flatten(points: Array, blocks: list[Block], d: int, notes: list[str]) -> Array:
    """Drop the constant coordinates that a file stores beyond the cells' dimension."""
    used = points[np.concatenate([nodes.ravel() for _, nodes in blocks])]
    if not np.isfinite(used).all():
        raise InputError("some of its coordinates are not finite numbers. Export it again.")
    extents = np.ptp(used, axis=0)
    kept = np.flatnonzero(extents > 1e-9 * extents.max())
    if len(kept) > d or points.shape[1] < d:
        raise InputError(
            f"its cells are {d}D but its points spread in {len(kept)}D, and only flat meshes are "
            "supported. Project it, or export the cells inside too (Gmsh saves only physical "
            "groups if there are any, so give the domain one)."
        )
    if len(kept) < d:  # the cells are degenerate, and will be refused as such
        return points[:, :d]
    if kept[-1] >= d:
        old, new = ", ".join("xyz"[i] for i in kept), ", ".join("xyz"[:d])
        notes.append(f"the mesh extends along {old} only, which measurements must call {new}.")
    return points[:, kept]


def _weld(points: Array, blocks: list[Block], notes: list[str]) -> Indices:
    """The node to use for each node: a copy in another piece, where pieces touch unconnected.

    Copies within one piece are the two sides of a slit, and stay apart.
    """
    twin = np.arange(len(points))
    starts = np.concatenate([np.repeat(nodes[:, 0], nodes.shape[1]) for _, nodes in blocks])
    ends = np.concatenate([nodes.ravel() for _, nodes in blocks])
    links = sparse.coo_matrix((np.ones(len(ends), dtype=bool), (starts, ends)), (len(points),) * 2)
    used = np.flatnonzero(np.bincount(ends))
    piece = connected_components(links, directed=False)[1]
    if (pieces := len(np.unique(piece[used]))) > 1:
        places = points[used] - points[used].min(axis=0)
        places = np.rint(1e10 * places / max(places.max(), np.finfo(float).tiny)).astype(int)
        _, first, copy = np.unique(places, axis=0, return_index=True, return_inverse=True)
        twin[used] = np.where(piece[used] == piece[used[first[copy]]], used, used[first[copy]])
        if joined := np.count_nonzero(twin[used] != used):
            notes.append(f"its {pieces} unconnected pieces were joined at {joined} common nodes.")
        else:
            notes.append(f"it has {pieces} unconnected pieces, between which nothing flows.")
    return twin


def _distinct(rows: Indices) -> Indices:
    return rows[np.sort(np.unique(number_sets(rows), return_index=True)[1])]


def _among(rows: Indices, others: Indices) -> NDArray[np.bool_]:
    """Whether each row has the same entries as one of the others."""
    found = np.asarray(np.isin(rows, others).all(axis=1))
    numbers = number_sets(np.concatenate([others, rows[found]]))
    found[found] = np.isin(numbers[len(others) :], numbers[: len(others)])
    return found


def _facets(data: MeshData, elements: dict[str, Indices], name: str, notes: list[str]) -> Indices:
    """The facets of the mesh that these elements cover."""
    facets, parts = data.cell_facets, [vertices_of(block) for block in elements.items()]
    if facets.shape[1] == 3:
        parts = [triangles for part in parts for triangles in halve_faces(part)]
    rows = np.concatenate([facets[:0], *(p for p in parts if p.shape[1] == facets.shape[1])])
    rows = rows[_among(rows, facets[np.isin(facets, rows).all(axis=1)])]
    if lost := sum(map(len, parts)) - len(rows):
        notes.append(
            f"{lost} elements of boundary '{name}' are no cell's facets, and were ignored."
        )
    return _distinct(rows)


def _oriented(data: MeshData) -> MeshData:
    """Mirror the cells that are listed inside out, and refuse those that no order mends."""
    reference, cells = data.reference, data.cells
    d, places = reference.dimension, reference.nodes[: cells.shape[1]]
    exponents = reference.exponents(2 if data.is_curved else 1)
    if len(exponents) != cells.shape[1]:
        raise InputError(f"its {data.cell_type} elements have too few nodes. Export it again.")
    nodes = data.points[cells] - data.points[cells[:, :1]]
    to_monomials = np.linalg.inv(monomials(exponents, places))

    def determinants(place: Array) -> Array:
        slopes = np.vstack([monomials(exponents, place[None], axis) for axis in range(d)])
        return np.asarray(np.linalg.det(slopes @ to_monomials @ nodes))

    volumes = determinants(places.mean(axis=0))
    repeats = (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)
    flat = np.abs(volumes) <= 1e-13 * np.abs(nodes).max(axis=(1, 2)) ** d
    _refuse(data, flat | repeats, "degenerate (no volume, or a node used twice)")
    if len(exponents) > d + 1:
        least = np.min([determinants(place) / volumes for place in places], axis=0)
        _refuse(data, least < -1e-6, "twisted or not convex (the Jacobian changes sign)")

    facets = number_sets(data.cell_facets).reshape(len(cells), -1)
    _refuse(data, (np.bincount(facets.ravel())[facets] > 2).any(axis=1), "overlapping")
    if reference.is_simplex:
        # The two cells at a facet must lie on its two sides.
        corners = data.points[np.sort(data.cell_facets, axis=1)].reshape(len(cells), -1, d, d)
        centres = data.points[data.cell_vertices].mean(axis=1)
        sides = np.sign(np.linalg.det(corners - centres[:, None, None]))
        folded = np.abs(np.bincount(facets.ravel(), sides.ravel())) > 1
        _refuse(data, folded[facets].any(axis=1), "folded over their neighbours")

    mirrored = 1 - places if d == 1 else places[:, [1, 0, *range(2, d)]]
    mirror = (mirrored[:, None] == places).all(axis=2).argmax(axis=1)
    return replace(data, cells=np.where(volumes[:, None] < 0, cells[:, mirror], cells))


def _refuse(data: MeshData, bad: Any, fault: str) -> None:
    if bad.any():
        centre = data.points[data.cell_vertices[bad.argmax()]].mean(axis=0)
        raise InputError(
            f"{bad.sum()} of its {len(bad)} cells are {fault}, the first near "
            f"({', '.join(f'{x:.10g}' for x in centre)}). Mesh that part again."
        )
