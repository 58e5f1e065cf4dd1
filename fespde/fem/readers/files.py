"""Meshes from files."""

import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import meshio
from mpi4py import MPI

from ...errors import InputError
from ...linalg.parallel import on_root
from ...text import decode, read_bytes
from ..boundaries import Selections
from ..mesh import Mesh
from ..mesh_data import MeshData
from .formats import RawMesh, read_abaqus, read_exodus, read_gmsh, read_other
from .repair import repair

_TEXT_SUFFIXES = (".msh", ".inp", ".mesh")


def read_mesh(
    path: str | Path, boundaries: Selections | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """The mesh in any file that meshio reads, with its named boundaries and regions.

    `boundaries` names more of them by their coordinates. A repair that changes the problem gives
    a warning.
    """
    data: MeshData | None = None

    def read() -> list[str]:
        nonlocal data
        content = read_bytes(Path(path))
        try:
            data, notes = repair(_parse(Path(path), content))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return notes

    for note in on_root(comm, read):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return Mesh(data, comm, boundaries=boundaries)


def _parse(path: Path, content: bytes) -> RawMesh:
    if not content.strip():
        raise InputError("is empty. Export the mesh again.")
    with _as_utf8(path, content) as plain, contextlib.redirect_stderr(io.StringIO()):
        name, reader = _reader(plain)
        try:
            return reader(plain)
        except InputError:
            raise
        except ImportError as error:
            raise InputError(f"needs the package {error.name}. Install it with pip.") from None
        except (Exception, SystemExit) as error:  # meshio's readers fail in every possible way
            cause = f" ({error})" if str(error) else ""
            raise InputError(
                f"cannot be read as a mesh in {name} format{cause}. It is damaged, cut short "
                "or has unusual elements. Export it again, as Gmsh or VTU if this persists."
            ) from None


def _reader(path: Path) -> tuple[str, Callable[[Path], RawMesh]]:
    with path.open("rb") as file:
        start = file.read(4096)
    if b"$MeshFormat" in start or (path.suffix.lower() == ".msh" and b"(" not in start):
        return "Gmsh", read_gmsh
    known = meshio.extension_to_filetypes
    suffixes = [suffix for suffix in known if path.name.lower().endswith(suffix)]
    if not suffixes:
        raise InputError(
            f"'{path.suffix}' is no known mesh format. Save the mesh as .msh (Gmsh), .vtu, .xdmf, "
            ".inp (Abaqus), .mesh (Medit) or .e (Exodus)."
        )
    name = known[max(suffixes, key=len)][0]
    special = {"abaqus": read_abaqus, "exodus": read_exodus}
    return name, special.get(name, lambda path: read_other(path, name))


@contextlib.contextmanager
def _as_utf8(path: Path, content: bytes) -> Iterator[Path]:
    """The file itself, or a copy if an editor saved its text in a way that meshio cannot read."""
    plain = content
    if path.suffix.lower() in _TEXT_SUFFIXES:
        with contextlib.suppress(InputError):  # it is binary
            plain = decode(path, content).lstrip().encode()
    if plain == content:
        yield path
    else:
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / path.name).write_bytes(plain)
            yield Path(folder) / path.name
