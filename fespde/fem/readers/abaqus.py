"""Abaqus input files: nodes, elements, sets and surfaces, flat or as an assembly of parts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...linalg.parallel import Array, Indices
from ..mesh_data import number_sets
from .abaqus_syntax import (
    Keyword,
    cell_type_of,
    element_rows,
    fields,
    node_rows,
    placed,
    read_keywords,
    reals,
)
from .cells import dimension_of, shape_of, sides_of
from .raw import Block, Label, Numbering, RawMesh

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
_SIDES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_ORDERS = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
_NOTHING = np.empty(0, dtype=int)


def read_abaqus(path: Path) -> RawMesh:
    keywords = read_keywords(path)[0]
    for keyword in keywords:
        if keyword.name in _GENERATORS or (
            keyword.name == "INSTANCE" and "INSTANCE" in keyword.options
        ):
            raise InputError(
                f"makes nodes or elements with *{keyword.name}. Export a file that lists them "
                "all, as Abaqus/CAE does."
            )
    model = _Model()
    instances, rest = _assemble(keywords)
    for name, (own, placement) in instances.items():
        model.read(name, own, placement)
    model.read("", rest, [])
    raw = model.mesh(len(instances))
    if any(k.name == "ELEMENT" and "AX" in k["TYPE"].upper() for k in keywords):
        raw.notes.append(
            "its axisymmetric elements were read as plane ones, with r and z as x and y."
        )
    return raw


def _assemble(
    keywords: list[Keyword],
) -> tuple[dict[str, tuple[list[Keyword], list[Array]]], list[Keyword]]:
    """The keywords and the placement of each instance, and the keywords outside them all."""
    parts: dict[str, list[Keyword]] = {}
    instances: dict[str, tuple[list[Keyword], list[Array]]] = {}
    rest: list[Keyword] = []
    current, unended = rest, []
    for keyword in keywords:
        if keyword.name == "PART":
            current = parts[keyword["NAME"].upper()] = []
        elif keyword.name == "INSTANCE":
            if keyword["PART"].upper() not in parts:
                raise ValueError(f"it refers to part {keyword['PART']}, which is not there")
            current = list(parts[keyword["PART"].upper()])
            instances[keyword["NAME"]] = current, [reals(row, 7) for row in keyword.rows()]
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = rest
        else:
            current.append(keyword)
        if keyword.name in ("PART", "INSTANCE", "ASSEMBLY"):
            unended.append(keyword.name)
        elif unended and keyword.name == f"END{unended[-1]}":
            unended.pop()
    if unended:
        raise ValueError(f"it lacks *END {unended[-1]}")
    return instances or {name: (own, []) for name, own in parts.items()}, rest


@dataclass
class _Scope:
    """An instance, or all that is in none. Each has labels and names of its own."""

    name: str
    # For "NSET" and "ELSET": its labels, and where in the whole model they start.
    numberings: dict[str, tuple[Numbering, int]]
    sets: dict[tuple[str, str], Indices] = field(default_factory=dict)
    surfaces: dict[str, list[Block]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)

    def key(self, name: str) -> str:
        """Names have no case, and keep their first spelling."""
        return self.spellings.setdefault(name.upper(), name)

    def extend(self, kind: str, name: str, members: Indices) -> None:
        key = kind, self.key(name)
        self.sets[key] = np.union1d(self.sets.get(key, _NOTHING), members)

    def places(self, kind: str, labels: Indices) -> Indices:
        """Abaqus passes over the labels in a set that nothing has."""
        numbering, start = self.numberings[kind]
        return start + numbering[labels[numbering.has(labels)]]


class _Model:
    def __init__(self) -> None:
        self.points: Array = np.empty((0, 3))
        self.blocks: list[Block] = []
        self.starts = [0]  # of the blocks, in the numbering of all elements
        self.scopes: dict[str, _Scope] = {}
        self.notes: list[str] = []

    def read(self, name: str, keywords: list[Keyword], placement: list[Array]) -> None:
        nodes, elements, system = {}, {}, []
        for k, keyword in enumerate(keywords):
            if keyword.name == "SYSTEM":
                system = keyword.rows()
            elif keyword.name == "NODE" and keyword.lines:
                nodes[k] = node_rows(keyword, system)
            elif keyword.name == "ELEMENT" and keyword.lines:
                cell_type = cell_type_of(keyword["TYPE"].upper())
                elements[k] = cell_type, element_rows(keyword, cell_type)
        labels = np.concatenate([_NOTHING, *(own for own, _ in nodes.values())])
        points = np.vstack([np.empty((0, 3)), *(own for _, own in nodes.values())])
        # A node that is given again moves to its last place.
        last = np.sort(len(labels) - 1 - np.unique(labels[::-1], return_index=True)[1])
        numbering, start = Numbering(labels[last], "node"), len(self.points)
        self.points = np.vstack([self.points, placed(points[last], placement)])
        kept = {k: (cell_type, rows) for k, (cell_type, rows) in elements.items() if cell_type}
        labels = np.concatenate([_NOTHING, *(rows[:, 0] for _, rows in kept.values())])
        numberings = {
            "NSET": (numbering, start),
            "ELSET": (Numbering(labels, "element"), self.starts[-1]),
        }
        scope = self.scopes[name.upper()] = _Scope(name, numberings)
        for cell_type, rows in kept.values():
            own = start + numbering[rows[:, 1:]]
            self.blocks.append((cell_type, own[:, _ORDERS.get(cell_type, slice(None))]))
            self.starts.append(self.starts[-1] + len(rows))

        # Node sets and surfaces may refer to element sets that come later.
        stages = {"NODE": 1, "NSET": 1, "SURFACE": 2}
        for k, keyword in sorted(enumerate(keywords), key=lambda e: stages.get(e[1].name, 0)):
            if k in nodes and "NSET" in keyword.options:
                scope.extend("NSET", keyword["NSET"], scope.places("NSET", nodes[k][0]))
            elif k in elements and "ELSET" in keyword.options:
                scope.extend("ELSET", keyword["ELSET"], scope.places("ELSET", elements[k][1][:, 0]))
            elif keyword.name in ("NSET", "ELSET"):
                scope.extend(keyword.name, keyword[keyword.name], self._set(scope, keyword))
            elif keyword.name == "SURFACE":
                self._surface(scope, keyword)

    def _scope(self, name: str) -> _Scope:
        if name.upper() not in self.scopes:
            raise ValueError(f"it refers to instance {name}, which is not there")
        return self.scopes[name.upper()]

    def _set(self, scope: _Scope, keyword: Keyword) -> Indices:
        kind = keyword.name
        if "INSTANCE" in keyword.options:
            scope = self._scope(keyword["INSTANCE"])
        if kind == "NSET" and "ELSET" in keyword.options:
            blocks = self._blocks(self._members(scope, "ELSET", fields(keyword["ELSET"])))
            return np.concatenate([_NOTHING, *(nodes.ravel() for _, nodes in blocks)])
        if "GENERATE" not in keyword.options:
            return self._members(scope, kind, [word for row in keyword.rows() for word in row])
        labels, chosen = scope.numberings[kind][0].labels, [_NOTHING]
        for row in keyword.rows():
            first, last, step = map(int, reals(row, 3))
            within = labels[slice(*np.searchsorted(labels, [first, last + 1]))]
            chosen.append(within[(within - first) % (step or 1) == 0])
        return scope.places(kind, np.concatenate(chosen))

    def _members(self, scope: _Scope, kind: str, words: list[str]) -> Indices:
        """Each word is a label or an earlier set, and may begin with an instance and a dot."""
        members = [_NOTHING]
        labels: dict[str, list[int]] = {}
        for word in filter(None, words):
            owner, (instance, _, rest) = scope, word.rpartition(".")
            if instance and (instance := instance.upper()) in self.scopes:
                owner, word = self.scopes[instance], rest
            if word.isdecimal():
                labels.setdefault(owner.name, []).append(int(word))
            elif (key := (kind, owner.key(word))) in owner.sets:
                members.append(owner.sets[key])
            else:
                raise ValueError(f"it refers to the set '{word}' before any *{kind} defines it")
        members += [self._scope(name).places(kind, np.array(own)) for name, own in labels.items()]
        return np.concatenate(members)

    def _blocks(self, elements: Indices) -> Iterator[Block]:
        owners = np.searchsorted(self.starts, elements, side="right") - 1
        for k in np.unique(owners):
            yield self.blocks[k][0], self.blocks[k][1][elements[owners == k] - self.starts[k]]

    def _surface(self, scope: _Scope, keyword: Keyword) -> None:
        name, rows = scope.key(keyword["NAME"]), keyword.rows()
        kind = keyword.options.get("TYPE", "ELEMENT").upper()
        if kind not in ("NODE", "ELEMENT") or keyword.options.keys() & {"COMBINE", "CROP"}:
            self.notes.append(f"surface '{name}' is not a list of faces or nodes, and was ignored.")
        elif kind == "NODE":
            scope.extend("NSET", name, self._members(scope, "NSET", [row[0] for row in rows]))
        else:
            by_side: dict[str, list[str]] = {}
            for word, *rest in rows:
                by_side.setdefault("".join(rest[:1]).upper(), []).append(word)
            for side, words in by_side.items():
                for block in self._blocks(self._members(scope, "ELSET", words)):
                    scope.surfaces.setdefault(name, []).extend(self._faces(block, side))

    def _faces(self, block: Block, side: str) -> list[Block]:
        if number := re.fullmatch(r"(?:S|E|END)(\d)", side):
            return [sides_of(block, int(number[1]), _SIDES)]
        if dimension_of(block) < max(map(dimension_of, self.blocks)):
            return [block]  # a skin of shells
        if side in ("SPOS", "SNEG"):
            return []
        if side not in ("", "EDGE"):
            raise InputError(f"has a *SURFACE of the sides {side}. List them as S1, S2 and so on.")
        # With no side given, a surface has those that no other element shares.
        peers = [each for each in self.blocks if dimension_of(each) == dimension_of(block)]
        others, free = [face for each in peers for face in _all_sides(each)], []
        for cell_type, own in _all_sides(block):
            numbers = number_sets(np.vstack([own, *(f for t, f in others if t == cell_type)]))
            free.append(
                (cell_type, own[np.bincount(numbers[len(own) :])[numbers[: len(own)]] == 1])
            )
        return free

    def mesh(self, instances: int) -> RawMesh:
        """A part's set is called "instance.set", and "set" is that of all the instances."""
        raw = RawMesh(self.points, self.blocks, notes=self.notes, collapsed=True)
        model = self.scopes[""]
        taken = {*model.surfaces, *(name for _, name in model.sets)}

        def names(scope: _Scope, name: str) -> list[str]:
            if scope is model:
                return [name]
            full = f"{scope.name}.{name}"
            return [full] if model.key(name) in taken else [name, full][:instances]

        for scope in self.scopes.values():
            for (kind, own), members in scope.sets.items():
                for name in names(scope, own):
                    if kind == "ELSET":
                        for block in self._blocks(members):
                            raw.add(block, Label("elset", name))
                    else:
                        label = Label("nset", name)
                        raw.node_sets[label] = np.append(
                            raw.node_sets.get(label, _NOTHING), members
                        )
            for own, faces in scope.surfaces.items():
                for name in names(scope, own):
                    for block in faces:
                        raw.add(block, Label("surface", name))
        return raw


def _all_sides(block: Block) -> list[Block]:
    count = len(_SIDES[shape_of(block[0])].split())
    return [sides_of(block, side, _SIDES) for side in range(1, count + 1)]
