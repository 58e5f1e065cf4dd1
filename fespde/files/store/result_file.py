"""result.h5, which docs/results.md specifies. Every later release must read what this writes.

Rank 0 alone touches the file, so that a failure is one error on all ranks and never a hang.
"""

import io
import platform
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar, cast

import h5py
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ...atomic import replacing, writing
from ...errors import InputError
from ...fem.mesh import Mesh
from ...fem.mesh_data import REFERENCE_CELLS, MeshData
from ...fem.space import FieldSpace
from ...inference.core.posterior import Fit, Posterior
from ...linalg.parallel import Array, Indices, on_root
from ...models.observations import Observations
from .node_table import NodeTable
from .records import history_from_json, summary_from_json, to_json

FORMAT, VERSION = "fespde result", 1
FIELDS = ("mean", "std", "prior_std")
LABELS = ("name", "quantity", "unit", "length_unit", "crs")
# Samples pass through rank 0 in blocks of about this many numbers.
BLOCK = 4_000_000
T = TypeVar("T")


def package_versions() -> dict[str, str]:
    versions = {}
    for name in ("fespde", "firedrake", "petsc4py", "numpy", "scipy", "h5py"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"python": platform.python_version()}


def write_result(posterior: Posterior, path: Path, problem: str) -> None:
    """Collective."""
    space, table = posterior.space, NodeTable(posterior.space)
    fields = {name: table.gather(getattr(posterior, name)) for name in FIELDS}
    others = {name: table.gather(values) for name, values in posterior.fields.items()}
    count = posterior.samples.shape[1]

    def begin() -> None:
        file.attrs.update(format=FORMAT, version=VERSION)
        file["summary"], file["history"] = to_json(posterior.summary), to_json(posterior.history)
        file["packages"], file["problem"] = to_json(package_versions()), problem
        _write_mesh(file, space.mesh.data)
        nodes = _group(file, "space", points=table.points, cells=table.cells)
        nodes.attrs.update(degree=space.degree, cell_type=table.cell_type)
        _group(file, "fields", **fields)
        parent = file.create_group("other_fields")
        for k, (name, values) in enumerate(others.items()):
            _group(parent, str(k), values=values).attrs["name"] = name
        fits = file.create_group("fits")
        for k, fit in enumerate(posterior.fits):
            _write_fit(fits, str(k), fit)
        checked = {"chunks": (1, space.unknowns), "fletcher32": True} if count else {}
        file.create_dataset("samples/deviations", (count, space.unknowns), "f4", **checked)

    def put(block: slice, deviations: Any) -> None:
        file["samples/deviations"][block] = deviations.T

    with writing(path), ExitStack() as stack:
        file = _root_only(space.comm, lambda: stack.enter_context(_created(path)))
        on_root(space.comm, begin)
        for block in _blocks(count, space.unknowns):
            deviations = posterior.samples[:, block] - posterior.mean[:, None]
            on_root(space.comm, partial(put, block, table.gather(deviations.astype(np.float32))))
        on_root(space.comm, stack.close)


def read_result(path: Path, comm: MPI.Comm) -> Posterior:
    """Collective."""

    def read(action: Callable[[], T]) -> T:
        return _root_only(comm, _reading(path)(action))

    def field(name: str, block: slice = slice(None)) -> Array:
        return table.scatter(read(lambda: file[name][block].T[rows]))

    with ExitStack() as stack:
        file = read(lambda: stack.enter_context(_opened(path)))
        records, degree, count, names = comm.bcast(read(lambda: _read_records(file)))
        space = FieldSpace(Mesh(read(lambda: _read_mesh(file["mesh"])), comm), degree)
        table = NodeTable(space)
        rows = read(lambda: _match_nodes(file["space"], table))
        fields = {name: field(f"fields/{name}") for name in FIELDS}
        records["fields"] = {n: field(f"other_fields/{k}/values") for k, n in enumerate(names)}
        samples = np.empty((space.layout.size, count))
        for block in _blocks(count, space.unknowns):
            samples[:, block] = fields["mean"][:, None] + field("samples/deviations", block)
    return Posterior(space, samples=samples, **(records | fields))


def _root_only(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Like `on_root`, but the result stays on rank 0. The others get None, and must not use it."""
    results: list[Any] = [None]
    on_root(comm, lambda: results.append(action()))
    return cast(T, results[-1])


def _blocks(count: int, unknowns: int) -> list[slice]:
    width = max(1, BLOCK // unknowns)
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


class _Stream(io.FileIO):
    """Keeps a failed write from HDF5, which crashes when it closes a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest and not self.error:
            with self._noting_failure():
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextmanager
def _created(path: Path) -> Iterator[h5py.File]:
    with replacing(path) as draft, _Stream(draft, "w+") as stream:
        with h5py.File(stream, "w") as file:
            yield file
        if stream.error:
            raise stream.error


def _opened(path: Path) -> h5py.File:
    if not path.is_file():
        raise InputError(f"there is no result at {path}. Give the folder that a run wrote.")
    foreign = f"{path} is not a fespde result. Give a result.h5, or the folder that holds it."
    if not h5py.is_hdf5(path):
        raise InputError(foreign)
    with ExitStack() as on_failure:
        file = on_failure.enter_context(h5py.File(path, "r", locking=False))
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(foreign)
        if (version := file.attrs["version"]) > VERSION:
            raise InputError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "Upgrade fespde."
            )
        on_failure.pop_all()
    return file


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: permission denied. Make it readable.") from error
    except (OSError, RuntimeError, LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is damaged or incomplete ({error}). Copy it again, or repeat the run."
        ) from error


def _group(parent: h5py.Group, name: str, **arrays: Any) -> h5py.Group:
    """A group of datasets, each with a checksum if it can have one."""
    group = parent.create_group(name)
    for key, array in arrays.items():
        group.create_dataset(key, data=array, fletcher32=np.size(array) > 1)
    return group


def _numbered(group: h5py.Group) -> list[h5py.Group]:
    return [group[str(k)] for k in range(len(group))]


def _write_mesh(file: h5py.File, data: MeshData | None) -> None:
    assert data is not None
    mesh = _group(file, "mesh", points=data.points, cells=data.cells)
    mesh.attrs["cell_type"] = data.cell_type
    # Users' names go in attributes, since HDF5 would read a slash in them as a path.
    for kind, groups in (("boundaries", data.boundaries), ("regions", data.regions)):
        parent = mesh.create_group(kind)
        for k, (name, members) in enumerate(groups.items()):
            _group(parent, str(k), members=members).attrs["name"] = str(name)


def _read_mesh(mesh: h5py.Group) -> MeshData:
    def named(kind: str) -> Mapping[str, Indices]:
        return {group.attrs["name"]: group["members"][()] for group in _numbered(mesh[kind])}

    if (cell_type := mesh.attrs["cell_type"]) not in REFERENCE_CELLS:
        raise ValueError(f"unknown cell type '{cell_type}'")
    points, cells = mesh["points"][()], mesh["cells"][()]
    return MeshData(points, cells, cell_type, named("boundaries"), named("regions"))


def _write_fit(parent: h5py.Group, name: str, fit: Fit) -> None:
    data = fit.observations
    arrays = {"points": data.points, "values": data.values, "predicted": fit.predicted}
    given = {} if data.noise is None else {"given_noise": data.noise}
    group = _group(parent, name, **arrays, noise=fit.noise, **given)
    group.attrs.update({label: getattr(data, label) for label in LABELS})
    columns = group.create_group("columns")
    for k, (key, column) in enumerate(data.columns.items()):
        stored = np.char.encode(column) if column.dtype.kind == "U" else column
        _group(columns, str(k), values=stored).attrs["name"] = key


def _read_fit(group: h5py.Group) -> Fit:
    given = group["given_noise"][()] if "given_noise" in group else None
    labels = {label: group.attrs.get(label, "") for label in LABELS}
    stored = {c.attrs["name"]: c["values"][()] for c in _numbered(group.get("columns", ()))}
    columns = {k: np.char.decode(c) if c.dtype.kind == "S" else c for k, c in stored.items()}
    points, values = group["points"][()], group["values"][()]
    data = Observations(points, values, noise=given, columns=columns, **labels)
    return Fit(data, group["predicted"][()], group["noise"][()])


def _read_records(file: h5py.File) -> tuple[dict[str, Any], int, int, list[str]]:
    """Some of the posterior, the degree, the number of samples and the other fields' names."""
    records = {
        "fits": [_read_fit(group) for group in _numbered(file["fits"])],
        "summary": summary_from_json(file["summary"].asstr()[()]),
        "history": history_from_json(file["history"].asstr()[()]),
    }
    names = [group.attrs["name"] for group in _numbered(file.get("other_fields", ()))]
    return records, int(file["space"].attrs["degree"]), len(file["samples/deviations"]), names


def _match_nodes(stored: h5py.Group, table: NodeTable) -> Indices:
    """The stored row of each row of the table."""
    theirs = _landmarks(stored["points"][()], stored["cells"][()])
    distances, rows = KDTree(theirs).query(_landmarks(table.points, table.cells))
    one_each = np.array_equal(np.sort(rows), np.arange(len(theirs)))
    if not one_each or distances.max() > 1e-6 * np.ptp(theirs, axis=0).max():
        raise ValueError("its nodes are not those of its mesh")
    return np.asarray(rows)


def _landmarks(points: Array, cells: Indices) -> Array:
    """Each node moved a little into its cells, which parts the nodes on the two sides of a slit."""
    nodes, size = cells.ravel(), cells.shape[1]
    sums = [np.bincount(nodes, x[cells].mean(axis=1).repeat(size)) for x in points.T]
    return np.asarray(points + 0.01 * (np.transpose(sums / np.bincount(nodes)) - points))
