"""Which reader takes a file, and the arrays that come of it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import meshio

from ...errors import InputError
from ...text import read_bytes
from ..mesh_data import MeshData
from . import vtk_xml
from .abaqus import read_abaqus
from .abaqus_syntax import read_keywords
from .exodus import read_exodus
from .gmsh import read_gmsh
from .others import read_other
from .raw import RawMesh, as_utf8
from .repair import repair
from .vtk_legacy import read_vtk_legacy

Reader = tuple[str, Callable[[Path], RawMesh]]
_READERS: dict[str, Reader] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4", ".gmsh"), ("Gmsh", read_gmsh)),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), ("Exodus", read_exodus)),
    **dict.fromkeys(vtk_xml.SUFFIXES, ("VTK", vtk_xml.read_vtk_xml)),
    ".vtk": ("VTK", read_vtk_legacy),
    ".inp": ("Abaqus", read_abaqus),
}


def read_mesh_data(path: Path) -> tuple[MeshData, list[str]]:
    """A sound mesh, and a note on each repair that its user should know of."""
    reader = _reader(path)
    try:
        return repair(_parse(path, *reader))
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def companions(path: Path) -> list[Path]:
    """The other files that hold parts of a mesh."""
    if (suffix := path.suffix.lower()) == ".inp":
        return read_keywords(path)[1]
    if suffix in (".xdmf", ".xmf") and path.with_suffix(".h5").exists():
        return [path.with_suffix(".h5")]
    return vtk_xml.piece_files(path) if suffix in vtk_xml.SUFFIXES else []


def _parse(path: Path, name: str, read: Callable[[Path], RawMesh]) -> RawMesh:
    try:
        return read(path)
    except InputError:
        raise
    except Exception as error:  # damage can surface anywhere, and in the libraries too
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"cannot be read as a mesh in {name} format ({cause}). It is damaged or cut short. "
            "Export it again."
        ) from None


def _reader(path: Path) -> Reader:
    if not (content := read_bytes(path).lstrip()):
        raise InputError(f"{path}: is empty. Export the mesh again.")
    start, suffix = as_utf8(content[:4096]), path.suffix.lower()
    if b"$MeshFormat" in start:
        return _READERS[".msh"]
    if b"<VTKFile" in start:
        return _READERS[".vtu"]
    # Fluent's files end in .msh too.
    if suffix in _READERS and not (suffix == ".msh" and start.startswith(b"(")):
        return _READERS[suffix]
    known = meshio.extension_to_filetypes
    if not (suffixes := [each for each in known if path.name.lower().endswith(each)]):
        raise InputError(
            f"{path}: '{path.suffix}' is no known mesh format. Save the mesh as .msh (Gmsh), .vtu, "
            ".xdmf, .inp (Abaqus), .mesh (Medit) or .e (Exodus)."
        )
    name = known[max(suffixes, key=len)][0]
    return name, partial(read_other, file_format=name)
