"""Exodus II, in netCDF or HDF5. meshio would skip its side sets, and keep its order of nodes."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from ...errors import InputError
from ...linalg.parallel import Indices
from ..mesh_data import number_sets
from .cells import dimension_of, nodes_in, sides_of
from .raw import Block, Label, RawMesh

# By the first letters of an element's name, its type for each number of nodes. Nodes at the
# centre of an element or a face that the type lacks are left out.
_LINES = {2: "line", 3: "line3"}
_TRIANGLES = {3: "triangle", 4: "triangle", 6: "triangle6", 7: "triangle6"}
_SQUARES = {4: "quad", 5: "quad", 8: "quad8", 9: "quad9"}
_TYPES = {
    **{start: {1: "vertex"} for start in ("SPH", "CIR", "POI", "PAR", "NOD")},
    **dict.fromkeys(("BAR", "BEA", "EDG", "LIN", "ROD", "TRU"), _LINES),
    "TRI": _TRIANGLES,
    "QUA": _SQUARES,
    "SHE": {2: "line"} | _TRIANGLES | _SQUARES,
    "TET": {4: "tetra", 5: "tetra", 8: "tetra"} | dict.fromkeys((10, 11, 14, 15), "tetra10"),
    "HEX": {8: "hexahedron", 9: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
    "WED": {6: "wedge"},
    "PYR": {5: "pyramid"},
}
_SIDES = {
    "vertex": "0",
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "wedge": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 043 0321",
}
_HEXAHEDRON = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]
_MEMBERS = {"eb": "connect", "ss": "elem_ss", "ns": "node_ns"}

Arrays = dict[str, NDArray[Any]]


def read_exodus(path: Path) -> RawMesh:
    arrays, names = _load(path)
    axes = arrays.get("coord", [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays])
    raw = RawMesh(np.transpose(axes), collapsed=True)
    blocks = {i: label for i, label in _labels(arrays, "eb", "block") if f"connect{i}" in names}
    names_of_elements = [names[f"connect{i}"] for i in blocks]
    for i, name in zip(blocks, names_of_elements, strict=True):
        raw.blocks.append(_block(name, arrays[f"connect{i}"].astype(int) - 1))
    _add_side_sets(raw, arrays, names_of_elements)
    for block, label in zip(raw.blocks, blocks.values(), strict=True):
        raw.add(block, label)
    for i, label in _labels(arrays, "ns", "nodeset"):
        raw.node_sets[label] = arrays.get(f"node_ns{i}", np.empty(0)).astype(int) - 1
    return raw


def _load(path: Path) -> tuple[Arrays, dict[str, str]]:
    """The arrays that describe the mesh, and the name of the elements in each `connect` array."""
    with path.open("rb") as start:
        if start.read(4) == b"CDF\x05":
            raise InputError("is in netCDF's 64-bit data form (CDF-5). Export it as netCDF-4.")
    with h5py.File(path) if h5py.is_hdf5(path) else netcdf_file(path, mmap=False) as file:
        variables = dict(getattr(file, "variables", file))
        if any(name.startswith(("ebepecnt", "facconn")) for name in variables):
            raise InputError("has NSIDED or NFACED elements. Export it as VTU, or with plain ones.")
        arrays = {
            name: np.array(v[...])
            for name, v in variables.items()
            if getattr(v, "shape", ()) and not name.startswith("vals_")
        }
        names = {
            name: np.bytes_(getattr(v, "elem_type", None) or v.attrs["elem_type"]).decode().upper()
            for name, v in variables.items()
            if name.startswith("connect")
        }
    return arrays, names


def _labels(arrays: Arrays, prefix: str, kind: str) -> list[tuple[int, Label]]:
    """Each element block, side set or node set, counted from 1."""
    count = sum(name.startswith(_MEMBERS[prefix]) for name in arrays)
    numbers = arrays.get(f"{prefix}_prop1", np.arange(1, count + 1))
    rows = arrays.get(f"{prefix}_names", np.zeros((len(numbers), 1), "S1"))
    names = [row.tobytes().split(b"\0")[0].decode(errors="replace").strip() for row in rows]
    pairs = zip(names, map(int, numbers), strict=True)
    return [(i, Label(kind, *pair)) for i, pair in enumerate(pairs, 1)]


def _block(name: str, nodes: Indices) -> Block:
    if not (cell_type := _TYPES.get(name[:3], {}).get(nodes.shape[1])):
        raise InputError(
            f"has {name} elements of {nodes.shape[1]} nodes. Export plain ones of first or second "
            "order, and wedges and pyramids of first order."
        )
    order = _HEXAHEDRON if name[:3] == "HEX" else list(range(nodes.shape[1]))
    return cell_type, nodes[:, order[: nodes_in(cell_type)]]


def _add_side_sets(raw: RawMesh, arrays: Arrays, names: list[str]) -> None:
    sets = {
        label: np.array([arrays[f"{key}_ss{i}"] for key in ("elem", "side")], dtype=int)
        for i, label in _labels(arrays, "ss", "sideset")
        if f"elem_ss{i}" in arrays
    }
    # Side sets count elements through all blocks, whatever numbers the file maps them to.
    starts = np.cumsum([1, *(len(nodes) for _, nodes in raw.blocks)])
    listed = np.hstack([np.empty((2, 0), int), *sets.values()])
    if ((listed[0] < 1) | (listed[0] >= starts[-1])).any():
        raise ValueError("a side set refers to an element that is not there")

    def within(pairs: Indices, k: int) -> Indices:
        """The rows in block k, and their sides."""
        own = pairs[:, (starts[k] <= pairs[0]) & (pairs[0] < starts[k + 1])]
        return np.array([own[0] - starts[k], own[1]])

    d = max(map(dimension_of, raw.blocks), default=0)
    triangles = [k for k, name in enumerate(names) if name[:3] == "TRI" and "SHELL" not in name]
    shells = raw.points.shape[1] == 3
    if shells and d == 2 and triangles:
        shells = _have_faces(raw, {k: within(listed, k) for k in triangles})
    for label, pairs in sets.items():
        for k, (block, name) in enumerate(zip(raw.blocks, names, strict=True)):
            rows, sides = within(pairs, k)
            if dimension_of(block) == 2 and ("SHELL" in name or (shells and k in triangles)):
                # The first two sides of a shell are its faces.
                if d == 3:
                    raw.add((block[0], block[1][rows[sides <= 2]]), label)
                elif (sides <= 2).any():
                    title = label.name or label.number
                    raw.notes.append(
                        f"side set '{title}' has faces of shells, which bound nothing."
                    )
                rows, sides = rows[sides > 2], sides[sides > 2] - 2
            elif dimension_of(block) == 1 < d:  # the side of a beam is all of it
                raw.add((block[0], block[1][rows]), label)
                continue
            for side in np.unique(sides).tolist():
                raw.add(sides_of((block[0], block[1][rows[sides == side]]), side, _SIDES), label)


def _have_faces(raw: RawMesh, listed: dict[int, Indices]) -> bool:
    """Whether the triangles of a flat mesh in three coordinates have their edges as sides 3 to 5.

    The format says so, but libMesh and MOOSE write 1 to 3. Those are taken if no side is above 3,
    and if they put most sides, and more of them, on the outside of the mesh.
    """
    sides = np.concatenate([pairs[1] for pairs in listed.values()])
    if not len(sides) or sides.max() > 3 or sides.min() < 1:
        return True
    edges = [raw.blocks[k][1][:, [[0, 1], [1, 2], [2, 0]]] for k in listed]
    numbers = number_sets(np.concatenate(edges).reshape(-1, 2))
    outer = (np.bincount(numbers)[numbers] == 1).reshape(-1, 3)
    starts = np.cumsum([0, *map(len, edges)])
    rows = np.concatenate([s + pairs[0] for s, pairs in zip(starts, listed.values(), strict=False)])
    if outer[rows, sides - 1].mean() <= max(0.5, (outer[rows, 0] & (sides == 3)).mean()):
        return True
    raw.notes.append(
        "the edges of its triangles were read as sides 1 to 3, as libMesh writes them."
    )
    return False
