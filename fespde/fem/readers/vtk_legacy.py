"""VTK's legacy format (.vtk), as text or binary."""

from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...text import read_bytes
from .raw import RawMesh, Stream, as_utf8, numbers
from .vtk_grid import (
    POLY_TYPES,
    Grid,
    image_points,
    is_needed,
    joined,
    lattice,
    structured,
    to_mesh,
)

_DTYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "vtkidtype": "i4", "long": "i8", "unsigned_long": "u8",
    "float": "f4", "double": "f8",
    **{f"vtktype{t}{8 * n}": f"{t[0]}{n}" for t in ("int", "uint", "float") for n in (1, 2, 4, 8)},
}  # fmt: skip
_POLY_PARTS = "VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"
# The number of words in a heading.
_HEADINGS = {"CELL_TYPES": 2, "DATASET": 2} | dict.fromkeys(
    ("POINTS", "CELLS", *_POLY_PARTS, *(f"{x}_COORDINATES" for x in "XYZ")), 3
)
_COMPONENTS = {
    "VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}  # fmt: skip


def read_vtk_legacy(path: Path) -> RawMesh:
    file = _File(as_utf8(read_bytes(path)))
    grid = file.grid()
    grid.cell_data, grid.point_data = file.data["CELL_DATA"], file.data["POINT_DATA"]
    return to_mesh([grid], file.data[""])


class _File:
    def __init__(self, content: bytes) -> None:
        self.stream = stream = Stream(content)
        if b"vtk" not in stream.line().lower():
            raise ValueError("it does not begin with '# vtk DataFile'")
        stream.line()  # the title
        if (form := stream.next_line().upper()) not in (b"ASCII", b"BINARY"):
            raise ValueError("its third line is neither ASCII nor BINARY")
        stream.byte_order = ">" if form == b"BINARY" else ""
        self.geometry: dict[str, NDArray[Any]] = {}
        self.cells: dict[str, Grid] = {}
        self.data: dict[str, dict[str, NDArray[Any]]] = {"": {}, "CELL_DATA": {}, "POINT_DATA": {}}
        self.kind, self.owner, self.count = "", "", 0
        while words := self._words():
            self._section(words[0].upper(), words[1:])

    def grid(self) -> Grid:
        given = self.geometry
        if self.kind == "UNSTRUCTURED_GRID":
            grid = joined(self._need("POINTS"), [self.cells["CELLS"]] if self.cells else [])
            grid.types = self._need("CELL_TYPES") if self.cells else grid.types
            return grid
        if self.kind == "POLYDATA":
            return joined(
                self._need("POINTS"), [self.cells[p] for p in _POLY_PARTS if p in self.cells]
            )
        if self.kind not in ("STRUCTURED_GRID", "RECTILINEAR_GRID", "STRUCTURED_POINTS"):
            raise InputError(f"holds no grid, but {self.kind or 'nothing'}. Export a grid.")
        extent = self._need("EXTENT").astype(int)
        if self.kind == "STRUCTURED_GRID":
            return structured(self._need("POINTS"), extent)
        if self.kind == "RECTILINEAR_GRID":
            return structured(lattice([self._need(f"{x}_COORDINATES") for x in "XYZ"]), extent)
        spacing = given.get("SPACING", given.get("ASPECT_RATIO", np.ones(3)))
        frame = given.get("ORIGIN", np.zeros(3)), spacing, given.get("DIRECTION", np.eye(3))
        return structured(image_points(extent, *frame), extent)

    def _need(self, key: str) -> NDArray[Any]:
        if key not in self.geometry:
            raise ValueError(f"it lacks {key}")
        return self.geometry[key]

    def _words(self) -> list[str]:
        """The next heading. As text, its values may begin on the same line."""
        start = self.stream.position
        words = self.stream.next_line().decode(errors="replace").split()
        if words and len(words) > (count := _HEADINGS.get(words[0].upper(), len(words))):
            words, self.stream.position = words[:count], start
            for word in map(str.encode, words):
                self.stream.position = self.stream.content.index(word, self.stream.position) + len(
                    word
                )
        return words

    def _peek(self) -> str:
        """The next keyword."""
        ahead = self.stream.content[self.stream.position : self.stream.position + 200].split()
        return ahead[0].decode(errors="replace").upper() if ahead else ""

    def _section(self, key: str, words: list[str]) -> None:
        binary = bool(self.stream.byte_order)
        if key == "DATASET":
            self.kind = words[0].upper()
        elif key == "DIMENSIONS":
            self.geometry["EXTENT"] = np.outer(numbers(" ".join(words), int, 3) - 1, [0, 1]).ravel()
        elif key in ("EXTENT", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
            self.geometry[key] = numbers(" ".join(words), float)
        elif key == "POINTS":
            self.geometry[key] = self._array(words[1], int(words[0]), 3).reshape(-1, 3)
        elif key.endswith("_COORDINATES") and key[0] in "XYZ":
            self.geometry[key] = self._array(words[1], int(words[0]))
        elif key == "CELL_TYPES":
            self.geometry[key] = self._array("int", int(words[0]))
        elif key == "CELLS" or key in _POLY_PARTS:
            self.cells[key] = self._cells(key, int(words[0]), int(words[1]))
        elif key in self.data:
            self.owner, self.count = key, int(words[0])
        elif key == "FIELD":
            for _ in range(int(words[1])):
                if (array := self._words()) != ["NULL_ARRAY"]:
                    self._keep(array[0], self._array(array[3], int(array[2]), int(array[1])))
        elif key == "SCALARS":
            if self._peek() == "LOOKUP_TABLE":
                self._words()
            self._keep(words[0], self._array(words[1], self.count, int([*words, "1"][2])))
        elif key == "COLOR_SCALARS":
            self._array("unsigned_char" if binary else "float", self.count, int(words[1]))
        elif key == "LOOKUP_TABLE":
            self._array("unsigned_char" if binary else "float", int(words[1]), 4)
        elif key == "TEXTURE_COORDINATES":
            self._array(words[2], self.count, int(words[1]))
        elif key in _COMPONENTS:
            self._array(words[1], self.count, _COMPONENTS[key])
        elif not key.startswith("#"):
            raise ValueError(f"it has {key[:20]!a} where a keyword belongs")

    def _keep(self, name: str, values: NDArray[Any]) -> None:
        if is_needed(name := unquote(name)) or not self.owner:
            self.data[self.owner][name] = values

    def _array(self, kind: str, count: int, components: int = 1) -> NDArray[Any]:
        """The values, flat. Strings and bits are passed over."""
        stream, kind, values = self.stream, kind.lower(), np.empty(0)
        count *= components
        if kind in _DTYPES:
            values = stream.array(_DTYPES[kind], count)
        elif kind == "bit":
            stream.array("u1", -(-count // 8) if stream.byte_order else count)
        elif kind.endswith("string") or kind == "variant":
            for _ in range(min(count, len(stream.content))):
                self._skip_string(bool(stream.byte_order) and kind != "variant")
        else:
            raise ValueError(f"{kind[:20]!a} is no type of number")
        if self._peek() == "METADATA":
            stream.next_line()
            while line := stream.line():
                if line == b"COMPONENT_NAMES":  # of which some may be blank
                    for _ in range(components):
                        stream.line()
        return values

    def _skip_string(self, binary: bool) -> None:
        if not binary:
            self.stream.line()
            return
        # The first two bits say how many bytes hold its length.
        stream = self.stream
        width = 8 >> (stream.content[stream.position] >> 6)
        length = int.from_bytes(stream.content[stream.position : stream.position + width])
        stream.position += width + length % 2 ** (8 * width - 2)

    def _cells(self, key: str, count: int, size: int) -> Grid:
        if self._peek() == "OFFSETS":
            offsets = self._array(self._words()[1], count)
            starts, ends, entries = offsets[:-1], offsets[1:], self._array(self._words()[1], size)
        else:  # before version 5, each cell lists its size first
            entries = self._array("int", size)
            marks, words = [0], entries.data
            while marks[-1] < size and words[marks[-1]] >= 0:
                marks.append(marks[-1] + 1 + words[marks[-1]])
            if marks[-1] != size or len(marks) != count + 1:
                raise ValueError(f"the counts in {key} do not fit its length")
            starts, ends = np.array(marks)[:-1] + 1, np.array(marks)[1:]
        number = dict(zip(_POLY_PARTS, POLY_TYPES, strict=True)).get(key, 0)
        return Grid(np.empty((0, 3)), np.full(len(starts), number), starts, ends, entries)
