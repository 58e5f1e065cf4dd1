"""The formats that meshio reads, and groups from arrays of tags."""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...text import read_bytes
from .cells import dimension_of
from .raw import Label, RawMesh, as_utf8

TAG_ARRAYS = re.compile(
    r"physical|:ref$|:index$|tag(?!e)|marker|region|material|entityids|subdomain|zone|name_to_read",
    re.I,
)


def read_other(path: Path, file_format: str) -> RawMesh:
    try:
        # meshio.read would print, and exit on a bad file.
        with _plain(path) as plain, contextlib.redirect_stderr(io.StringIO()):
            mesh = getattr(meshio, file_format.removesuffix("-xml")).read(str(plain))
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"needs the package {error.name}. Install it with pip.") from None
    except (Exception, SystemExit) as error:  # meshio's readers fail in every possible way
        raise InputError(
            f"meshio cannot read it as {file_format}{f' ({error})' if str(error) else ''}. It may "
            "be cut short, or use a rare feature. Export it again, as Gmsh or VTU."
        ) from None
    raw = RawMesh(mesh.points, [(block.type, block.data) for block in mesh.cells])
    raw.node_sets = {Label("nodeset", name): nodes for name, nodes in mesh.point_sets.items()}
    add_tags(raw, mesh.cell_data, mesh.field_data, getattr(mesh, "cell_tags", {}))
    for name, members in mesh.cell_sets.items():
        for (cell_type, nodes), rows in zip(raw.blocks, members, strict=False):
            if rows is not None and not name.startswith("gmsh:"):
                raw.add((cell_type, nodes[np.asarray(rows, dtype=int)]), Label("group", name))
    return raw


@contextlib.contextmanager
def _plain(path: Path) -> Iterator[Path]:
    """The file itself, or a copy of a Medit file in the encoding that meshio reads."""
    if path.suffix.lower() != ".mesh":
        yield path
        return
    if b"end" not in (content := as_utf8(read_bytes(path))).rstrip()[-200:].lower():
        raise ValueError("it lacks the closing 'End'")
    if curved := re.search(rb"(?m)^\s*([a-zA-Z]+[PQ][2-4])\b", content):
        raise InputError(f"has Medit's curved {curved[1].decode()}. Export it as Gmsh or VTU.")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "copy.mesh").write_bytes(content)
        yield copy


def add_tags(
    raw: RawMesh,
    cell_data: Mapping[str, list[NDArray[Any]]],
    field_data: Mapping[str, NDArray[Any]],
    families: Mapping[int, list[str]],
) -> None:
    """Make groups of the first array of whole numbers whose name suggests tags.

    `cell_data` has an array for each block. `field_data` may hold a name's (tag, dimension), and
    `families` the names that a tag stands for.
    """

    def are_tags(key: str) -> bool:
        pairs = zip(cell_data[key], raw.blocks, strict=False)
        return all(
            np.size(tags) == len(nodes) and not (np.mod(tags, 1) > 0).any()
            for tags, (_, nodes) in pairs
        )

    names = {(v[0], v[1]): name for name, v in field_data.items() if np.shape(v) == (2,)}
    key = next((key for key in cell_data if TAG_ARRAYS.search(key) and are_tags(key)), "")
    for block, tags in zip(raw.blocks, map(np.ravel, cell_data.get(key, ())), strict=False):
        for tag in map(int, np.unique(tags[np.isfinite(tags)])):
            # In meshio's own arrays, "format:name", zero stands for no tag.
            number = tag if tag > 0 or (tag == 0 and ":" not in key) else None
            tagged = block[0], block[1][tags == tag]
            for family in families.get(tag, ()):
                raw.add(tagged, Label("group", family))
            raw.add(tagged, Label("group", names.get((tag, dimension_of(block)), ""), number))
