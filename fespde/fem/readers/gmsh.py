"""Gmsh's MSH format, versions 2 and 4, as text or binary."""

import re
from array import array
from collections.abc import Callable
from pathlib import Path

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ...text import read_bytes
from .cells import dimension_of, nodes_in
from .raw import Block, Label, Numbering, RawMesh, Stream, as_utf8, numbers

_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON[:20],
    "hexahedron27": _HEXAHEDRON,
}


def read_gmsh(path: Path) -> RawMesh:
    return _File(as_utf8(read_bytes(path))).mesh()


def _cell_type(number: int) -> str:
    if number in gmsh_to_meshio_type:
        return str(gmsh_to_meshio_type[number])
    if not 0 < number <= 140:
        raise ValueError(f"{number} is no type of element")
    raise InputError(
        f"has elements of Gmsh's type {number}. Export plain ones of first or second order."
    )


class _File:
    """Reads one section after another, since a comment or binary data may look like a heading."""

    def __init__(self, content: bytes) -> None:
        self.stream, self.version, self.size = Stream(content), 0.0, "u8"
        self.names: dict[tuple[int, int], str] = {}  # by the dimension and tag of a group
        self.groups: dict[tuple[int, int], list[int]] = {}  # by the dimension and tag of an entity
        self.labels: list[Indices] = []
        self.points: list[Array] = []
        self.elements: list[tuple[Block, list[int]]] = []  # with the tags of their groups
        self.partitions, self.filled = 0, set[int]()  # their number, and those with elements
        self.partition: dict[tuple[int, int], int] = {}  # of each entity that lies in only one
        sections = set()
        while heading := self.stream.next_line():
            if heading.startswith(b"$"):
                self._section(heading[1:])
                sections.add(heading)
        if b"$Elements" not in sections and (self.points or not self.version):
            raise ValueError("it lacks $MeshFormat or $Elements")
        if len(self.filled) == 1 < self.partitions:
            raise InputError(f"is one of {self.partitions} partitions. Export them as one file.")

    def mesh(self) -> RawMesh:
        points = np.concatenate([np.empty((0, 3)), *self.points])
        tags = np.concatenate([np.empty(0, int), *self.labels])
        # A file with several views may list the mesh again for each.
        _, first, copy = np.unique(tags, return_index=True, return_inverse=True)
        kept = np.sort(first) if (points[first[copy]] == points).all() else slice(None)
        raw, numbering = RawMesh(points[kept]), Numbering(tags[kept], "node")
        labels = [nodes.ravel() for (_, nodes), _ in self.elements]
        places, start = numbering[np.concatenate([np.empty(0, int), *labels])], 0
        for (cell_type, nodes), groups in self.elements:
            own, start = places[start : start + nodes.size].reshape(nodes.shape), start + nodes.size
            raw.blocks.append(block := (cell_type, own[:, _ORDERS.get(cell_type, slice(None))]))
            for tag in filter(None, map(abs, groups)):
                raw.add(block, Label("group", self.names.get((dimension_of(block), tag), ""), tag))
        return raw

    def _section(self, name: bytes) -> None:
        if name == b"NOD":
            raise InputError("is in version 1 of Gmsh's format. Export version 2.2 or 4.1.")
        old = self.version < 4
        readers: dict[bytes, Callable[[], None]] = {
            b"MeshFormat": self._format,
            b"PhysicalNames": self._names,
            b"Entities": self._entities,
            b"PartitionedEntities": self._partitions,
            b"Nodes": self._old_nodes if old else self._nodes,
            b"ParametricNodes": self._old_parametric_nodes if old else self._nodes,
            b"Elements": self._old_elements if old else self._elements,
        }
        read = readers.get(name)
        if read and not self.version and name != b"MeshFormat":
            raise ValueError("it does not begin with $MeshFormat")
        if (end := self.stream.content.find(b"$End" + name, self.stream.position)) < 0:
            raise ValueError(f"it lacks $End{name[:40].decode(errors='replace')}")
        self._end = end
        if read:
            read()
            if (
                self.stream.position > end
                or self.stream.content[self.stream.position : end].strip()
            ):
                raise ValueError(f"the counts in ${name.decode()} do not fit its length")
        self.stream.position = end
        self.stream.line()

    def _format(self) -> None:
        version, binary, size = self.stream.next_line().split()
        self.version, self.size = float(version), f"u{int(size)}"
        if int(self.version) not in (2, 4) or self.version > 4.1:
            raise InputError(f"is in version {self.version:g} of Gmsh's format. Export 2.2 or 4.1.")
        if int(binary):
            self.stream.byte_order = "<"
            self.stream.byte_order = "<" if self.stream.integer("i4") == 1 else ">"

    def _names(self) -> None:
        for _ in range(int(self.stream.next_line())):
            line = self.stream.next_line().decode(errors="replace")
            if not (entry := re.fullmatch(r'(?:(\d)\s+)?-?(\d+)\s+("?)(.*)\3', line)):
                raise ValueError("a line of $PhysicalNames is not a dimension, a tag and a name")
            for dimension in [int(entry[1])] if entry[1] else range(4):  # version 2.0 gives none
                self.names[dimension, int(entry[2])] = entry[4]

    def _list(self) -> list[int]:
        return list(self.stream.array("i4", self.stream.integer(self.size)).tolist())

    def _entities(self, partitioned: bool = False) -> None:
        stream = self.stream
        for dimension, count in enumerate(stream.array(self.size, 4)):
            for _ in range(count):
                tag, parent_dimension = stream.integer("i4"), dimension
                if partitioned:
                    parent_dimension, _ = stream.array("i4", 2)
                    if len(own := self._list()) == 1:
                        self.partition[dimension, tag] = own[0]
                stream.array("f8", 3 if dimension == 0 and self.version > 4 else 6)
                groups = self._list()
                # A cut between partitions has the tags of the entity that it cuts.
                self.groups[dimension, tag] = groups if parent_dimension == dimension else []
                if dimension:
                    self._list()

    def _partitions(self) -> None:
        self.partitions = self.stream.integer(self.size)
        self.stream.array("i4", 2 * self.stream.integer(self.size))  # ghost entities
        self._entities(partitioned=True)

    def _blocks(self) -> range:
        return range(self.stream.array(self.size, 4 if self.version > 4 else 2)[0])

    def _block(self) -> tuple[int, int, int, int]:
        """The dimension and tag of a block's entity, the form of its rows, and their number."""
        first, second, form = self.stream.array("i4", 3).tolist()
        dimension, tag = (first, second) if self.version > 4 else (second, first)
        return dimension, tag, form, self.stream.integer(self.size)

    def _nodes(self) -> None:
        for _ in self._blocks():
            dimension, _, parametric, count = self._block()
            width = 3 + dimension * parametric
            if self.version > 4:
                self.labels.append(self.stream.array(self.size, count))
                self.points.append(self.stream.array("f8", count * width).reshape(-1, width)[:, :3])
            else:
                self._node_rows(count, width)

    def _node_rows(self, count: int, width: int) -> None:
        """Each row has a tag and then `width` coordinates."""
        if order := self.stream.byte_order:
            row = np.dtype([("tag", f"{order}i4"), ("x", f"{order}f8", width)])
            rows = np.frombuffer(self.stream.content, row, count, self.stream.position)
            self.stream.position += rows.nbytes
            labels, points = rows["tag"], rows["x"]
        else:
            table = self.stream.array("f8", count * (1 + width)).reshape(count, 1 + width)
            labels, points = table[:, 0], table[:, 1:]
        self.labels.append(labels.astype(int))
        self.points.append(points[:, :3])

    def _old_nodes(self) -> None:
        self._node_rows(int(self.stream.next_line()), 3)

    def _old_parametric_nodes(self) -> None:
        for _ in range(int(self.stream.next_line())):
            self._node_rows(1, 3)
            dimension, _ = self.stream.array("i4", 2)
            self.stream.array("f8", dimension % 3)  # a node in a volume has no parameters

    def _elements(self) -> None:
        for _ in self._blocks():
            dimension, entity, number, count = self._block()
            width = 1 + nodes_in(cell_type := _cell_type(number))
            rows = self.stream.array(self.size if self.version > 4 else "i4", count * width)
            block = cell_type, rows.reshape(count, width)[:, 1:]
            self.elements.append((block, self.groups.get((dimension, entity), [])))
            if count and (dimension, entity) in self.partition:
                self.filled.add(self.partition[dimension, entity])

    def _old_elements(self) -> None:
        """Each element has its own tags, of which the first is its group's."""
        stream = self.stream
        left, binary = int(stream.next_line()), bool(stream.byte_order)
        if binary:
            values = stream.array("i4", (self._end - stream.position) // 4)
        else:
            values = numbers(stream.content[stream.position : self._end], int)
            stream.position = self._end
        # Where the nodes of each element begin, by its type and its group.
        starts: dict[tuple[int, int], array[int]] = {}
        widths: dict[int, int] = {}
        at, words = 0, values.data
        while left > 0 and at + 3 < len(words):
            # Text has (label, type, tags), and binary (type, elements, tags) before a run of them.
            number, run = (words[at], words[at + 1]) if binary else (words[at + 1], 1)
            tags, at = words[at + 2], at + 3
            if number not in widths:
                widths[number] = nodes_in(_cell_type(number))
            step = binary + tags + widths[number]
            if tags < 0 or run < 0 or at + run * step > len(words):
                break
            for first in range(at + binary, at + run * step, step):
                group = words[first] if tags else 0
                starts.setdefault((number, group), array("q")).append(first + tags)
            at, left = at + run * step, left - run
        if left or at != len(words):
            raise ValueError("the counts in $Elements do not fit its length")
        for (number, group), own in starts.items():
            nodes = values[np.add.outer(own, np.arange(widths[number]))]
            self.elements.append(((_cell_type(number), nodes), [group]))
