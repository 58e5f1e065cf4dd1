"""A file's groups as boundaries and regions, each under names that mean it alone."""

import numpy as np

from ...linalg.parallel import Indices
from ..boundaries import flat_sides
from ..mesh_data import MeshData, among, distinct
from .cells import by_type, halve_faces, vertices_of
from .raw import Label, RawMesh


def name_groups(
    raw: RawMesh, data: MeshData, elements: dict[str, Indices], parents: Indices
) -> tuple[dict[str, Indices], dict[str, Indices]]:
    """The boundaries and the regions. Cell i of `data` came from element `parents[i]`."""
    d = data.reference.dimension
    regions: dict[Label, Indices] = {}
    boundaries: dict[Label, Indices] = {}
    for label, members in raw.groups.items():
        if chosen := by_type(members, d):
            picked = [among(nodes, chosen.get(kind, nodes[:0])) for kind, nodes in elements.items()]
            regions[label] = np.flatnonzero(np.concatenate(picked)[parents])
        if (chosen := by_type(members, d - 1)) and len(facets := _facets(data, chosen, label, raw)):
            boundaries[label] = facets
    named_regions = _by_name(regions, "region", raw.notes)
    # Abaqus makes surfaces, twin sets and a set of all nodes unasked, so they hide no flat sides.
    has_sides = any(label.kind != "surface" for label in boundaries)
    for label, nodes in raw.node_sets.items():
        covered = np.isin(data.exterior_facets, nodes).all(axis=1)
        twins = [named_regions[key] for key in _keys(label) if key in named_regions]
        # Such a set may only be the nodes of a region.
        if covered.any() and not any(np.isin(data.cells[cells], nodes).all() for cells in twins):
            boundaries[label] = data.exterior_facets[covered]
            unasked = len(twins) == len(_keys(label)) or (label.kind == "nset" and covered.all())
            has_sides |= not unasked
    named = _by_name(boundaries, "boundary", raw.notes)
    if named and not has_sides:
        named |= {name: f for name, f in flat_sides(data).items() if name not in named}
    return named, named_regions


def _keys(label: Label) -> list[str]:
    return [str(key) for key in (label.name, label.number) if key not in ("", None)]


def _by_name(groups: dict[Label, Indices], what: str, notes: list[str]) -> dict[str, Indices]:
    """Each group under its name and its number. Names go before numbers, then the first stays."""
    owners: dict[str, Label] = {}
    for label in groups:
        owners.setdefault(label.name, label)
    # Where a numeral names one group and numbers another, numbers would only mislead.
    clashes = [g.number for g in groups if str(g.number) in owners and str(g.number) != g.name]
    if clashes:
        notes.append(
            f"'{clashes[0]}' is the name of one {what} and the number of another. "
            "It stands for the one of that name."
        )
    named: dict[str, Indices] = {}
    for label, members in groups.items():
        for key in _keys(label):
            if key != label.name and clashes and label.name.isdecimal():
                continue
            owner = owners.setdefault(key, label)
            rival = owner.kind != label.kind or (key == owner.name) != (key == label.name)
            if rival and _same(groups[owner], members):
                continue
            if rival and label.name in ("", key):
                notes.append(
                    f"'{key}' stands for two groups. The {label.kind} is called "
                    f"'{label.kind}_{key}'."
                )
                named[f"{label.kind}_{key}"] = members
            elif not rival:
                named[key] = _union(named[key], members) if key in named else members
    return named


def _union(first: Indices, second: Indices) -> Indices:
    return np.union1d(first, second) if first.ndim == 1 else distinct(np.vstack([first, second]))


def _same(first: Indices, second: Indices) -> bool:
    return len(first) == len(second) == len(_union(first, second))


def _facets(data: MeshData, elements: dict[str, Indices], label: Label, raw: RawMesh) -> Indices:
    """The facets of the mesh that these elements cover."""
    facets, parts = data.cell_facets, [vertices_of(block) for block in elements.items()]
    if facets.shape[1] == 3:
        parts = [triangles for part in parts for triangles in halve_faces(part)]
    rows = np.concatenate([facets[:0], *(p for p in parts if p.shape[1] == facets.shape[1])])
    rows = rows[among(rows, facets[np.isin(facets, rows).all(axis=1)])]
    if lost := sum(map(len, parts)) - len(rows):
        raw.notes.append(
            f"{lost} elements of boundary '{label.name or label.number}' are no cell's facets, "
            "and were ignored."
        )
    return distinct(rows)
