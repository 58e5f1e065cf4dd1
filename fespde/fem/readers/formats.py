"""What each file format says, including the groups that `meshio.read` loses."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints, and exits on a bad file
from meshio.abaqus import _abaqus
from meshio.gmsh import _gmsh41
from meshio.gmsh.main import _read_header
from scipy.io import netcdf_file

from ...errors import InputError
from ...linalg.parallel import Array, Indices

Block = tuple[str, Indices]  # meshio's cell type, and the nodes of one element a row

_TAG_ARRAYS = re.compile(
    r"physical|:ref$|:index$|tag|marker|region|material|entityids|subdomain|zone|name_to_read", re.I
)


@dataclass
class RawMesh:
    """The elements of a file, of all dimensions, and its groups of elements and of nodes."""

    points: Array
    blocks: list[Block]
    groups: dict[str, list[Block]] = field(default_factory=lambda: defaultdict(list))
    node_sets: dict[str, Indices] = field(default_factory=dict)

    def add(self, block: Block, *names: object) -> None:
        for name in names:
            if name is not None and str(name) and len(block[1]):
                self.groups[str(name)].append(block)


def read_other(path: Path, file_format: str) -> RawMesh:
    if path.suffix.lower() == ".mesh" and b"end" not in path.read_bytes()[-200:].lower():
        raise meshio.ReadError("it lacks the closing 'End'")
    mesh = reader_map[file_format](str(path))
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    return _from_meshio(mesh, names)


def _from_meshio(mesh: Any, names: dict[tuple[int, int], str]) -> RawMesh:
    """`names` holds the name of each (dimension, tag)."""
    raw = RawMesh(mesh.points, [(block.type, block.data) for block in mesh.cells])
    raw.node_sets = dict(mesh.point_sets)
    key = next((key for key in mesh.cell_data if _TAG_ARRAYS.search(key)), "")
    for block, tags in zip(mesh.cells, mesh.cell_data.get(key, ()), strict=False):
        tags = np.ravel(tags)
        if len(tags) != len(block.data) or np.any(tags != np.round(tags)):
            continue
        for tag in map(int, np.unique(tags)):
            # In meshio's own arrays, "format:name", zero stands for no tag.
            number = tag if tag > 0 or (tag == 0 and ":" not in key) else None
            families = getattr(mesh, "cell_tags", {}).get(tag, ())  # MED
            tagged = block.type, block.data[tags == tag]
            raw.add(tagged, names.get((block.dim, tag)), *families, number)
    for name, members in mesh.cell_sets.items():
        for block, rows in zip(mesh.cells, members, strict=False):
            if rows is not None and not name.startswith("gmsh:"):
                raw.add((block.type, block.data[np.asarray(rows, dtype=int)]), name)
    return raw


def read_gmsh(path: Path) -> RawMesh:
    content = path.read_bytes()
    if b"$MeshFormat" not in content or b"$EndElements" not in content:
        raise meshio.ReadError("it lacks $MeshFormat or $EndElements")
    if b"$PartitionedEntities" in content:
        raise InputError("is partitioned. Save it whole: it is spread over the ranks when read.")
    listed = content.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0].decode()
    names = {
        (int(d), int(tag)): name for d, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', listed)
    }

    with path.open("rb") as file:

        def section(name: bytes) -> Any:
            file.seek(content.index(name))
            file.readline()
            return file

        version, size, is_ascii = _read_header(section(b"$MeshFormat"))
        if version != "4.1":
            return _from_meshio(meshio.gmsh.read(path), names)
        # Whole, meshio keeps one group of an entity, and fails where only some entities have one.
        tags: Any = [{}] * 4
        if b"$Entities" in content:
            tags = _gmsh41._read_entities(section(b"$Entities"), is_ascii, size)[0]
        points, numbers, _ = _gmsh41._read_nodes(section(b"$Nodes"), is_ascii, size)
        blocks, data, _ = _gmsh41._read_elements(
            section(b"$Elements"), numbers, None, None, is_ascii, size, {}
        )
    raw = RawMesh(points, [(block.type, block.data) for block in blocks])
    for block, entities in zip(blocks, data["gmsh:geometrical"], strict=True):
        for tag in map(abs, tags[block.dim].get(entities[0], ())):
            raw.add((block.type, block.data), names.get((block.dim, tag)), tag)
    return raw


_ABAQUS_SHAPES = {
    (2, 3): "triangle", (2, 4): "quad", (2, 6): "triangle6", (2, 8): "quad8", (2, 9): "quad9",
    (3, 4): "tetra", (3, 6): "wedge", (3, 8): "hexahedron", (3, 10): "tetra10",
    (3, 20): "hexahedron20",
}  # fmt: skip


def read_abaqus(path: Path) -> RawMesh:
    text = path.read_text(errors="replace")
    if len(re.findall(r"^\*node\s*(,|$)", text, re.I | re.M)) > 1:
        raise InputError("has several *NODE blocks. Export it without parts and assemblies.")
    headers = [_abaqus.get_param_map(line) for line in re.findall(r"(?im)^\*element\s*,.*", text)]
    for header in headers:
        # meshio knows few of the continuum elements, whose names end in their number of nodes.
        if match := re.match(r"(?:(D?C3D)|CP[ES]|DC2D|M3D)(\d+)", header["TYPE"].upper()):
            shape = _ABAQUS_SHAPES.get((3 if match[1] else 2, int(match[2])))
            _abaqus.abaqus_to_meshio_type.update({header["TYPE"]: shape} if shape else {})
    mesh = meshio.abaqus.read(path)
    for line in (block for block in mesh.cells if block.type == "line3"):
        line.data = line.data[:, [0, 2, 1]]  # Abaqus lists the middle node second
    # meshio gives a set that is named in an *ELEMENT line to the wrong block unless all have one.
    whole = [header.get("ELSET") for header in headers] if len(headers) == len(mesh.cells) else []
    mesh.cell_sets = {name: rows for name, rows in mesh.cell_sets.items() if name not in whole}
    raw = _from_meshio(mesh, {})
    for block, name in zip(raw.blocks, whole, strict=False):
        raw.add(block, name)
    return raw


# By the first letters of an Exodus element's name: its types by node count, and its sides.
_EXODUS_SQUARE = {4: "quad", 8: "quad8", 9: "quad9"}, "01 12 23 30"
_EXODUS_LINE = {2: "line", 3: "line3"}, "0 1"
_EXODUS_SHAPES = {
    **dict.fromkeys(("BAR", "BEA", "EDG", "TRU"), _EXODUS_LINE),
    **dict.fromkeys(("QUA", "SHE"), _EXODUS_SQUARE),
    "TRI": ({3: "triangle", 6: "triangle6"}, "01 12 20"),
    "TET": ({4: "tetra", 10: "tetra10"}, "013 123 032 021"),
    "HEX": (
        {8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
        "0154 1265 2376 0473 0321 4567",
    ),
    "WED": ({6: "wedge"}, "0143 1254 0352 021 345"),
    "PYR": ({5: "pyramid"}, "014 124 234 043 0321"),
}
_EXODUS_HEXAHEDRON = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]


def read_exodus(path: Path) -> RawMesh:
    """Read the arrays directly: meshio skips side sets, and keeps Exodus's order of nodes."""
    with h5py.File(path) if h5py.is_hdf5(path) else netcdf_file(path, mmap=False) as file:
        variables = dict(getattr(file, "variables", file))
        arrays = {name: np.array(v[...]) for name, v in variables.items() if v.shape}
        kinds = {
            name: getattr(v, "elem_type", None) or v.attrs["elem_type"]
            for name, v in variables.items()
            if name.startswith("connect")
        }

    def labels(kind: str) -> list[tuple[str, int]]:
        """The name and the number of each element block, side set or node set."""
        numbers = arrays.get(f"{kind}_prop1", ())
        names = [row.tobytes().split(b"\0")[0].decode() for row in arrays.get(f"{kind}_names", ())]
        return list(zip(names or [""] * len(numbers), map(int, numbers), strict=True))

    axes = arrays.get("coord", [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays])
    raw, sides = RawMesh(np.transpose(axes), []), []
    for i, names in enumerate(labels("eb"), 1):
        if (key := f"connect{i}") not in arrays:
            continue
        nodes, kind = arrays[key].astype(int) - 1, np.bytes_(kinds[key]).decode().upper()
        types, listed = _EXODUS_SHAPES.get(kind[:3], ({}, ""))
        if nodes.shape[1] not in types:
            raise InputError(f"has {kind} elements. Export plain ones of first or second order.")
        order = _EXODUS_HEXAHEDRON[: nodes.shape[1]] if kind[:3] == "HEX" else slice(None)
        raw.blocks.append((types[nodes.shape[1]], nodes[:, order]))
        raw.add(raw.blocks[-1], *names)
        # The first two sides of a shell element are its faces.
        sides.append(list(enumerate(listed.split(), 3 if "SHELL" in kind else 1)))
    starts = np.cumsum([1, *(len(nodes) for _, nodes in raw.blocks)])
    for i, names in enumerate(labels("ss"), 1):
        elements, numbers = (
            arrays.get(f"{key}_ss{i}", np.empty(0, int)) for key in ("elem", "side")
        )
        for (_, nodes), start, faces in zip(raw.blocks, starts, sides, strict=False):
            for number, face in faces:
                chosen = (numbers == number) & (start <= elements) & (elements < start + len(nodes))
                rows = nodes[elements[chosen] - start][:, list(map(int, face))]
                raw.add((("vertex", "line", "triangle", "quad")[len(face) - 1], rows), *names)
    for i, names in enumerate(labels("ns"), 1):
        nodes = arrays.get(f"node_ns{i}", np.empty(0, int)) - 1
        raw.node_sets |= {key: nodes for key in map(str, names) if key}
    return raw
