"""What a file says, before any repair, and the tools that all the readers share.

A reader raises an InputError to name a feature that it cannot use, and any other error for damage.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ...text import decode

Block = tuple[str, Indices]  # meshio's cell type, and the nodes of one element a row
FACET_TYPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # by their number of vertices


class Label(NamedTuple):
    """What a file calls a group. Each kind of group has names and numbers of its own."""

    kind: str
    name: str = ""
    number: int | None = None


@dataclass
class RawMesh:
    """The elements of a file, of all dimensions, and its groups of elements and of nodes.

    collapsed: whether an element may list a node twice, to become one of a simpler shape.
    """

    points: Array
    blocks: list[Block] = field(default_factory=list)
    groups: dict[Label, list[Block]] = field(default_factory=dict)
    node_sets: dict[Label, Indices] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    collapsed: bool = False

    def add(self, block: Block, label: Label) -> None:
        if len(block[1]):
            self.groups.setdefault(label, []).append(block)


class Numbering:
    """The places of a file's labels, which may have gaps and come in any order."""

    def __init__(self, labels: Indices, what: str) -> None:
        self._order = np.argsort(labels, kind="stable")
        self.labels, self._what = labels[self._order], what
        if len(twice := self.labels[1:][np.diff(self.labels) == 0]):
            raise ValueError(f"two {what}s have the number {twice[0]}")

    def __getitem__(self, labels: Indices) -> Indices:
        if len(absent := labels[~self.has(labels)]):
            raise ValueError(f"it refers to {self._what} {absent[0]}, which is not there")
        return self._order[np.searchsorted(self.labels, labels)]

    def has(self, labels: Indices) -> NDArray[np.bool_]:
        return np.isin(labels, self.labels)


class Stream:
    """Lines of text with arrays between them, which are text too unless `byte_order` is set."""

    def __init__(self, content: bytes) -> None:
        self.content, self.position, self.byte_order = content, 0, ""

    def line(self) -> bytes:
        end = self.content.find(b"\n", self.position) + 1 or len(self.content)
        line, self.position = self.content[self.position : end], end
        return line.strip()

    def next_line(self) -> bytes:
        """The next line that is not blank, or nothing at the end."""
        while self.position < len(self.content):
            if line := self.line():
                return line
        return b""

    def integer(self, dtype: DTypeLike) -> int:
        return int(self.array(dtype, 1)[0])

    def array(self, dtype: DTypeLike, count: int) -> NDArray[Any]:
        dtype, count = np.dtype(dtype), int(count)
        if not 0 <= count <= len(self.content) - self.position:
            raise ValueError(f"it holds fewer numbers than the {count} that it announces")
        if self.byte_order:
            dtype = np.dtype(self.byte_order + dtype.str[1:])
            values = np.frombuffer(self.content, dtype, count, self.position)
            self.position += values.nbytes
            return values.astype(float if dtype.kind == "f" else int)
        words = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self.content, self.position)
        if not words:
            raise ValueError(f"it holds fewer numbers than the {count} that it announces")
        self.position = words.end()
        return numbers(words[0], dtype, count)


def numbers(text: bytes | str, dtype: DTypeLike, count: int | None = None) -> NDArray[Any]:
    """The numbers that blanks separate in a text."""
    try:
        values = np.fromstring(text.strip(), float if np.dtype(dtype).kind == "f" else int, sep=" ")
    except ValueError:
        raise ValueError("it has text where a number belongs") from None
    if count not in (None, len(values)):
        raise ValueError(f"it has {len(values)} numbers where {count} belong")
    return values


def as_utf8(content: bytes) -> bytes:
    """Text as UTF-8 with plain line ends, however an editor saved it. Binary data stay as is."""
    if re.search(rb"\$MeshFormat\s+\S+\s+1\s|\n\s*(?i:binary)\s*\n", content[:4096]):
        return content
    try:
        return decode(Path(), content).lstrip().encode()
    except InputError:
        return content
