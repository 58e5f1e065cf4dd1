"""A space's nodes and cells as plain arrays on rank 0, in an order that no partition affects."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...fem.elements import tabulate
from ...fem.mesh import Mesh
from ...fem.mesh_data import REFERENCE_CELLS
from ...fem.space import FieldSpace
from ...fem.unknowns import Scalars
from ...linalg.parallel import Array, Indices


class Rows:
    """Row i is the unknown whose `space.numbering` is i.

    Every rank builds it and calls its methods; its arrays have no rows except on rank 0.
    """

    def __init__(self, space: Any) -> None:
        self.space = space
        self.rows = self._concatenate(space.numbering)

    def gather(self, local: NDArray[Any]) -> NDArray[Any]:
        """The rows of a field, or of a batch."""
        return self._concatenate(local)[self._sources]

    def scatter(self, table: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `gather`. Only rank 0's argument is read."""
        comm, offsets, parts = self.space.comm, self.space.layout.offsets, None
        if comm.rank == 0:
            parts = np.split(table[self.rows], offsets[1:-1])
        return np.asarray(comm.scatter(parts))

    @cached_property
    def _sources(self) -> Indices:
        return np.argsort(self.rows)

    def _concatenate(self, local: NDArray[Any]) -> NDArray[Any]:
        comm = self.space.comm
        parts = comm.gather(local) if comm.size > 1 else [local]
        return np.concatenate(parts) if comm.rank == 0 else local[:0]


class NodeTable(Rows):
    """The rows of a field, with their points and cells. Of degree 0, a cell is its one node."""

    def __init__(self, space: FieldSpace) -> None:
        super().__init__(space)
        cell = next(cell for cell in REFERENCE_CELLS.values() if cell.name == space.mesh.cell)
        self.cell_type = ("vertex", cell.straight_type, cell.curved_type)[space.degree]
        self.points: Array = self.gather(space.points)
        self.cells: Indices = np.arange(len(self.points))[:, None]
        if space.degree:
            self.cells = self._cells(cell.nodes[: len(cell.exponents(space.degree))])

    def by_cell(self, space: FieldSpace, field: Array) -> Array:
        """A field of degree 0 on the same mesh, in the order of `cells`."""
        return self._concatenate(field[space.function_space.cell_node_map().values[:, 0]])

    def _cells(self, vtk: Array) -> Indices:
        """The rows of each cell's nodes, right-handed and in the order of the places `vtk`."""
        V, dimension = self.space.function_space, self.space.mesh.dimension
        mirrored = 1 - vtk if dimension == 1 else vtk[:, [1, 0, 2][:dimension]]

        numbers = self.space.function(self.space.numbering.astype(float)).dat.data_ro_with_halos
        local = numbers[V.cell_node_map().values[:, tabulate(V, vtk)[..., 0].argmax(axis=1)]]
        cells = self._concatenate(local.astype(np.int64))
        corners = self.points[cells[:, _positions(np.eye(dimension), vtk)]]
        inverted = np.linalg.det(corners - self.points[cells[:, :1]]) < 0
        cells[inverted] = cells[inverted][:, _positions(mirrored, vtk)]
        return cells


def _positions(wanted: Array, among: Array) -> Indices:
    return np.asarray(np.linalg.norm(wanted[:, None] - among, axis=2).argmin(axis=1))


def as_field(space: FieldSpace | Scalars, mesh: Mesh) -> tuple[FieldSpace, Indices | slice]:
    """The space in which to show the arrays of `posterior[name]`, and which of their rows."""
    if isinstance(space, FieldSpace):
        return space, slice(None)
    if space.regions:
        return replace(space, comm=mesh.comm).zones
    cells = FieldSpace(mesh, 0)
    return cells, np.zeros(cells.layout.size, int)


def checked_fields(space: FieldSpace, fields: Mapping[str, Array]) -> dict[str, Array]:
    """The fields as arrays; on every rank an InputError if one is no field of this space."""
    arrays = {str(name): np.asarray(field, float) for name, field in fields.items()}
    for name, array in arrays.items():
        if not all(space.comm.allgather(array.shape == (space.layout.size,))):
            raise InputError(
                f"'{name}' is not a field of this space: give one value for each of space.points."
            )
    return arrays
