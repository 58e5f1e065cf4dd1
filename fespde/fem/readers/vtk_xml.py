"""VTK's XML formats: .vtu, .vtp, .vts, .vtr and .vti, and their parallel forms such as .pvtu."""

import base64
import lzma
import re
import zlib
from bisect import bisect_right
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...linalg.parallel import Indices
from ...text import read_bytes
from .raw import RawMesh, as_utf8, numbers
from .vtk_grid import (
    POLY_TYPES,
    POLYHEDRON,
    Grid,
    image_points,
    is_needed,
    joined,
    lattice,
    structured,
    to_mesh,
)

SUFFIXES = tuple(f".{p}vt{kind}" for p in ("", "p") for kind in "upsri")
_KINDS = "UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData"
_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtk_xml(path: Path) -> RawMesh:
    files = [_File(piece) for piece in piece_files(path) or [path]]
    grids = [file.grid(piece) for file in files for piece in file.dataset.findall("Piece")]
    return to_mesh(grids, files[0].arrays(files[0].dataset, "FieldData", lambda name: True))


def piece_files(path: Path) -> list[Path]:
    """The files that a parallel one consists of."""
    if not path.suffix.lower().startswith(".p"):
        return []
    pieces = fromstring(read_bytes(path)).iter("Piece")
    return [path.parent / piece.attrib["Source"] for piece in pieces if "Source" in piece.attrib]


def _child(parent: Element, path: str) -> Element:
    if (child := parent.find(path)) is None:
        raise ValueError(f"it lacks {path}")
    return child


def _spans(starts: Indices, ends: Indices) -> Indices:
    """All the ranges, one after another."""
    sizes = ends - starts
    return np.asarray(np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum()))


class _File:
    def __init__(self, path: Path) -> None:
        content, self.appended, self.raw = read_bytes(path), b"", False
        # Raw bytes are no XML, so they are cut out first.
        if tag := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            if (end := content.rfind(b"</AppendedData>")) < 0:
                raise ValueError("it lacks </AppendedData>")
            self.appended, self.raw = content[tag.end() : end], b"raw" in tag[1]
            content = content[: tag.end()] + content[end:]
        self.root = root = fromstring(as_utf8(content).decode(errors="replace"))
        if (kind := root.get("type")) not in _KINDS:
            raise InputError(f"holds no grid, but {kind or root.tag}. Export it as one .vtu file.")
        self.dataset = _child(root, str(kind))
        self.order: Literal["<", ">"] = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.offsets = sorted(int(a.attrib["offset"]) for a in root.findall(".//*[@offset]"))
        if (appended := root.find("AppendedData")) is not None and not tag:  # saved as UTF-16
            self.appended = (appended.text or "").strip()[1:].encode()

    def grid(self, piece: Element) -> Grid:
        grid = self._geometry(piece)
        grid.cell_data = self.arrays(piece, "CellData", is_needed)
        grid.point_data = self.arrays(piece, "PointData", is_needed)
        return grid

    def arrays(
        self, parent: Element, section: str, wanted: Callable[[str], bool]
    ) -> dict[str, NDArray[Any]]:
        return {
            name: self._array(array)
            for array in parent.findall(f"{section}/DataArray")
            if wanted(name := array.get("Name", "")) and array.get("type") not in ("String", "Bit")
        }

    def _geometry(self, piece: Element) -> Grid:
        kind, extent = self.dataset.tag, numbers(piece.get("Extent", ""), int)
        if kind == "ImageData":
            defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
            frame = (numbers(self.dataset.get(*pair), float) for pair in defaults.items())
            return structured(image_points(extent, *frame), extent)
        if kind == "RectilinearGrid":
            axes = [self._array(axis) for axis in piece.findall("Coordinates/DataArray")]
            return structured(lattice(axes), extent)
        if (count := int(piece.get("NumberOfPoints", -1))) == 0:
            return joined(np.empty((0, 3)), [])
        array = _child(piece, "Points/DataArray")
        points = self._array(array).reshape(count, int(array.get("NumberOfComponents", 3)))
        points = np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])
        if kind == "StructuredGrid":
            return structured(points, extent)
        sections = zip(("Verts", "Lines", "Polys", "Strips"), POLY_TYPES, strict=True)
        parts = [
            self._cells(piece, section, number)
            for section, number in (sections if kind == "PolyData" else [("Cells", 0)])
            if int(piece.get(f"NumberOf{section}", 0))
        ]
        return joined(points, parts)

    def _cells(self, piece: Element, section: str, number: int) -> Grid:
        given = {k: v.astype(int) for k, v in self.arrays(piece, section, bool).items()}
        entries, ends = given["connectivity"], given["offsets"]
        if len(ends) == (count := int(piece.attrib[f"NumberOf{section}"])) + 1 and not ends[0]:
            ends = ends[1:]
        if len(ends) != count:
            raise ValueError(f"it has {len(ends)} cells, but announces {count}")
        starts, types = np.append(0, ends[:-1]), given.get("types", np.full(count, number))
        if (general := types == POLYHEDRON).any():
            faces, last = _faces(given, general)
            starts[general], ends[general] = len(entries) + np.array([[0, *last[:-1]], last])
            entries = np.append(entries, faces)
        return Grid(np.empty((0, 3)), types, starts, ends, entries)

    def _array(self, array: Element) -> NDArray[Any]:
        dtype = np.dtype(array.attrib["type"].lower()).newbyteorder(self.order)
        if (form := array.get("format", "ascii")) == "ascii":
            return numbers(array.text or "", dtype)
        data = (array.text or "").encode()
        if form == "appended":
            start = int(array.attrib["offset"])
            end = [*self.offsets, None][bisect_right(self.offsets, start)]
            data = self.appended[start:end]
        if form != "appended" or not self.raw:
            # The header may be encoded apart from the values, and then has its own padding.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(data.split()))))
        values = np.frombuffer(self._unpack(data), dtype)
        return values.astype(float if dtype.kind == "f" else int)

    def _unpack(self, data: bytes) -> bytes:
        """The values that follow a header of sizes."""
        size = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self.order)
        first = int(np.frombuffer(data, size, 1)[0])
        if not (compressor := self.root.get("compressor")):
            return data[size.itemsize : size.itemsize + first]
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"is packed by {compressor}. Export it with ZLib, or uncompressed.")
        header = np.frombuffer(data, size, 3 + first)
        marks = (header.nbytes + np.cumsum([0, *header[3:].tolist()])).tolist()
        blocks = (data[start:end] for start, end in pairwise(marks))
        return b"".join(map(_DECOMPRESSORS[compressor], blocks))


def _faces(given: dict[str, Indices], general: NDArray[np.bool_]) -> tuple[Indices, Indices]:
    """The polyhedra as `Grid` lists them, and where each one ends."""
    if "faces" in given:
        return given["faces"], given["faceoffsets"][general]
    # Since version 2.3, polyhedra refer to a list of faces.
    marks, chosen = np.append(0, given["face_offsets"]), given["polyhedron_to_faces"]
    sizes = np.diff(marks)[chosen]
    nodes = given["face_connectivity"][_spans(marks[chosen], marks[chosen + 1])]
    faces = np.insert(nodes, np.cumsum(sizes) - sizes, sizes)
    last = np.append(0, given["polyhedron_offsets"][general])
    bounds = np.append(0, np.cumsum(sizes + 1))[last]
    return np.insert(faces, bounds[:-1], np.diff(last)), bounds[1:] + np.arange(1, len(last))
