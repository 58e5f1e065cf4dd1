"""An Abaqus input file as keywords with their data, and what those data stand for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ...text import decode, read_bytes
from .cells import nodes_in

_SOLIDS = {
    4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15",
    20: "hexahedron20", 27: "hexahedron27",
}  # fmt: skip
_SHEETS = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_LINES = {2: "line", 3: "line3"}
# How the names in each family begin, and what the number that follows stands for.
_FAMILIES = (
    (r"(?:A|D|DC|E|EM|F|Q)?C3D|COH3D|GK3D|SC|CSS", _SOLIDS),
    (r"STRI", {3: "triangle", 65: "triangle6"}),
    (r"CP[ES]G?|(?:A|D|DC|EM)C2D|(?:A|D|DC)?CAX|CGAX|COH(?:2D|AX)|(?:SF)?M3D|R3D|WARP2D", _SHEETS),
    (r"D?S", _SHEETS),
    (r"T[23]D|(?:A|D|DC)C1D|RB?[23]D|RAX", _LINES),
    (r"(?:B|PIPE)[23]|D?SAX|MG?AX", {1: "line", 2: "line3", 3: "line"}),
)
_OPTIONS = "ELSET", "GENERATE", "INPUT", "INSTANCE", "NAME", "NSET", "PART", "SYSTEM", "TYPE"
_WITHOUT_EXTENT = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT"


@dataclass
class Keyword:
    """`name` and the keys of `options` are in capitals and have no blanks."""

    name: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def __getitem__(self, option: str) -> str:
        if not self.options.get(option):
            raise ValueError(f"*{self.name} lacks its {option}")
        return self.options[option]

    def rows(self) -> list[list[str]]:
        return [fields(line) for line in self.lines]


def fields(line: str) -> list[str]:
    """What the commas separate, without blanks and quotes. A last comma adds nothing."""
    line = line.rstrip(", \t")
    if '"' not in line:
        return [part.strip() for part in line.split(",")]
    return [part.strip().replace('"', "") for part in re.findall(r'(?:"[^"]*"|[^,])+', line)]


def cell_type_of(element: str) -> str | None:
    """None for springs, point masses and the like, which are no part of the mesh."""
    if re.match(_WITHOUT_EXTENT, element):
        return None
    for start, types in _FAMILIES:
        if (match := re.match(rf"(?:{start})(\d+)", element)) and int(match[1]) in types:
            return types[int(match[1])]
    raise InputError(f"has elements of type {element}. Export continuum elements, such as C3D8.")


def read_keywords(path: Path) -> tuple[list[Keyword], list[Path]]:
    """The keywords, with all that the file includes, and the included files."""
    keywords: list[Keyword] = []
    included: list[Path] = []

    def read(file: Path, chain: tuple[Path, ...]) -> None:
        if file.resolve() in chain:
            raise InputError(f"{file.name} includes itself. Remove that *INCLUDE.")
        for line in _lines(file):
            if line[0] != "*":
                if keywords:
                    keywords[-1].lines.append(line)
                continue
            keyword = _keyword(line)
            if keyword.name != "INCLUDE":
                keywords.append(keyword)
            if keyword.name == "INCLUDE" or (
                keyword.name in ("NODE", "ELEMENT") and "INPUT" in keyword.options
            ):
                name = keyword["INPUT"].replace("\\", "/")
                folder = path.parent if (path.parent / name).exists() else file.parent
                included.append(folder / name)
                read(folder / name, (*chain, file.resolve()))

    read(path, ())
    return keywords, included


def _lines(path: Path) -> Iterator[str]:
    """The lines that are neither blank nor comments, with each keyword's on one."""
    held = ""
    for line in map(str.strip, decode(path, read_bytes(path)).split("\n")):
        if not line or line.startswith("**"):
            continue
        # Some programs end every keyword line with a comma, and follow it with data.
        if held and re.search(r"^[^*].*=|^(gen\w*|internal|unsorted)\s*(,|$)", line, re.I):
            line = held + line
        elif held:
            yield held
        held = line if line[0] == "*" and line[-1] == "," else ""
        if not held:
            yield line
    if held:
        yield held


def _keyword(line: str) -> Keyword:
    def plain(word: str) -> str:
        return "".join(word.split()).upper()

    def in_full(option: str) -> str:
        """An option may be cut short, as long as it stays unique."""
        return next(
            (each for each in _OPTIONS if len(option) > 2 and each.startswith(option)), option
        )

    name, *options = fields(line[1:])
    pairs = (option.partition("=") for option in options)
    return Keyword(plain(name), {in_full(plain(key)): value.strip() for key, _, value in pairs})


def _real(word: str) -> float:
    if word.startswith("<"):
        raise InputError(f"has the *PARAMETER {word} for a number. Export plain numbers.")
    # Fortran may write D for E, or leave it out before a sign.
    return float(re.sub(r"[dD]|(?<=[\d.])(?=[+-])", "e", word.replace(" ", "")) or 0)


def reals(words: list[str], count: int) -> Array:
    """What is left out is zero."""
    return np.array([*map(_real, words[:count]), *[0.0] * (count - len(words))])


def node_rows(keyword: Keyword, system: list[list[str]]) -> tuple[Indices, Array]:
    """The labels and the points. `system` holds the data of the last *SYSTEM."""
    try:
        table = np.loadtxt(keyword.lines, delimiter=",", comments=None, ndmin=2)
    except ValueError:
        table = np.array([reals(row, 4) for row in keyword.rows()])
    if table.shape[1] < 2 or (table[:, 0] % 1 != 0).any():
        raise ValueError("a line below *NODE is not a whole number and coordinates, with commas")
    x, y, z = np.pad(table, [(0, 0), (0, 2)])[:, 1:4].T
    if (kind := keyword.options.get("SYSTEM", "R").upper()) == "S":
        x, z = x * np.cos(np.radians(z)), x * np.sin(np.radians(z))
    if kind in ("C", "S"):
        x, y = x * np.cos(np.radians(y)), x * np.sin(np.radians(y))
    points = np.column_stack([x, y, z])
    if system:
        origin, on_x = reals(system[0], 6).reshape(2, 3)
        if len(system[0]) > 3:
            along = on_x - origin
            if len(system) > 1:
                up = np.cross(along, reals(system[1], 3) - origin)
            else:
                along, up = along * [1, 1, 0], np.array([0.0, 0, 1])
            axes = np.array([along, np.cross(up, along), up])
            points = points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
        points = points + origin
    return table[:, 0].astype(int), points


def placed(points: Array, placement: list[Array]) -> Array:
    """An instance is moved first, and then turned about the axis from a to b."""
    if placement:
        points = points + placement[0][:3]
    if len(placement) > 1 and (degrees := placement[1][6]):
        a, b = placement[1][:6].reshape(2, 3)
        turn = Rotation.from_rotvec(degrees * (b - a) / np.linalg.norm(b - a), degrees=True)
        points = a + turn.apply(points - a)
    return points


def element_rows(keyword: Keyword, cell_type: str | None) -> Indices:
    """A row for each element: its label and its nodes. An element may run over several lines."""
    if cell_type is None:
        return np.array([[int(row[0])] for row in keyword.rows()])
    width, rows = 1 + nodes_in(cell_type), []
    row: list[int] = []
    for line in keyword.lines:
        row += map(int, line.rstrip(", \t").split(","))
        if len(row) >= width:
            # A beam may have one more node, which orients it.
            if len(row) > width + cell_type.startswith("line") and any(row[width:]):
                raise ValueError(f"element {row[0]} has the wrong number of nodes for its type")
            rows.append(row[:width])
            row = []
    if row:
        raise ValueError(f"element {row[0]} has too few nodes for its type")
    return np.array(rows)
