"""Distributed sparse matrices that act on a batch of vectors in one pass over their entries.

A batch is a C-ordered array of this rank's entries with one vector a column. PETSc stores a batch
by columns and reads the matrix again for each, and reading the matrix is most of the cost.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fespde import Array

from .sparse_kernels import scatter, sweep

Indices = NDArray[np.integer[Any]]


def owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows of a PETSc matrix, with global column numbers."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)


def to_petsc(comm: MPI.Comm, rows: sparse.csr_array, columns: int) -> PETSc.Mat:
    """The inverse of `owned_rows`, where this rank owns `columns` columns."""
    rows = rows.sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, None)), csr=csr, comm=comm)


def total(comm: MPI.Comm, local: Array) -> Array:
    """The sum over ranks."""
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


class Halo:
    """The entries among `needed` that other ranks own. They follow this rank's `size` entries."""

    def __init__(self, comm: MPI.Comm, size: int, needed: Indices) -> None:
        self.comm, self.size = comm, size
        offsets = np.cumsum([0, *comm.allgather(size)])
        self.start, self.global_size = int(offsets[comm.rank]), int(offsets[-1])
        self.ghosts = np.unique(needed[(needed < self.start) | (needed >= self.start + size)])
        self.extended_size = size + len(self.ghosts)
        cuts = np.searchsorted(self.ghosts, offsets)
        self._wanted = [
            asked - self.start for asked in comm.alltoall(np.split(self.ghosts, cuts[1:-1]))
        ]
        self._sends = [(rank, rows) for rank, rows in enumerate(self._wanted) if len(rows)]
        self._receives = [
            (int(rank), slice(size + cuts[rank], size + cuts[rank + 1]))
            for rank in np.flatnonzero(np.diff(cuts))
        ]

    def local(self, numbers: Indices) -> Indices:
        """Where the entries of these global numbers stand in an extended vector."""
        places = numbers - self.start
        remote = (places < 0) | (places >= self.size)
        places[remote] = self.size + np.searchsorted(self.ghosts, numbers[remote])
        return places.astype(np.uint32)

    @property
    def numbers(self) -> Indices:
        """The inverse of `local`."""
        return np.concatenate([np.arange(self.start, self.start + self.size), self.ghosts])

    def update(self, x: Array) -> Array:
        """Bring the ghosts of an extended batch up to date, in place."""
        outgoing = [(x[rows], rank) for rank, rows in self._sends]
        requests = [self.comm.Irecv(x[rows], rank) for rank, rows in self._receives]
        MPI.Request.Waitall(requests + [self.comm.Isend(*message) for message in outgoing])
        return x

    def extend(self, x: Array) -> Array:
        """A batch followed by its ghosts."""
        if not (self._sends or self._receives):
            return np.ascontiguousarray(x)
        extended = np.empty((self.extended_size, *x.shape[1:]))
        extended[: self.size] = x
        return self.update(extended)

    def fold(self, y: Array) -> Array:
        """The transpose of `extend`: add each ghost to its owner's entry."""
        incoming = [(np.empty((len(rows), *y.shape[1:])), rank) for rank, rows in self._sends]
        requests = [self.comm.Isend(y[rows], rank) for rank, rows in self._receives]
        MPI.Request.Waitall(requests + [self.comm.Irecv(*message) for message in incoming])
        for (_, rows), (share, _) in zip(self._sends, incoming, strict=True):
            y[rows] += share
        return y[: self.size]

    def extend_rows(self, rows: sparse.csr_array) -> sparse.csr_array:
        """The rows of a matrix followed by their ghosts."""
        ghosts = self.comm.alltoall([rows[wanted] for wanted in self._wanted])
        return sparse.vstack([rows, *ghosts], format="csr")


class Matrix:
    """This rank's `rows`, with global column numbers, of which it owns `columns`."""

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array, columns: int) -> None:
        self.halo = Halo(comm, columns, rows.indices)
        self.size = rows.shape[0]
        indptr = rows.indptr.astype(np.uint32)
        self._part = indptr[:-1], indptr[1:], self.halo.local(rows.indices), rows.data

    def __matmul__(self, x: Array) -> Array:
        y = np.empty((self.size, x.shape[1]))
        sweep(self._part, self.halo.extend(x), y, None, None, False)
        return y

    def residual(self, b: Array, x: Array, scale: Array) -> Array:
        """diag(scale) (b − A x), in one pass."""
        y = np.empty_like(b)
        sweep(self._part, self.halo.extend(x), y, b, scale, False)
        return y

    def transposed_times(self, x: Array) -> Array:
        y = np.zeros((self.halo.extended_size, x.shape[1]))
        scatter(self._part, np.ascontiguousarray(x), y)
        return self.halo.fold(y)


class Pattern:
    """Where the entries of a square matrix stand, the diagonal among them.

    A row holds its entries left of the diagonal, then the diagonal, the rest of the owned columns,
    and last the ghosts. `data` is the values of `rows` in that order.
    """

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array) -> None:
        self.comm, self.size = comm, rows.shape[0]
        self.halo = Halo(comm, self.size, rows.indices)
        shape = self.size, self.halo.extended_size
        local = sparse.csr_array((rows.data, self.halo.local(rows.indices), rows.indptr), shape)
        local = local.sorted_indices()
        self.indptr, self.indices = local.indptr.astype(np.uint32), local.indices.astype(np.uint32)
        self.data = local.data
        row = np.repeat(np.arange(self.size, dtype=np.uint32), np.diff(self.indptr))
        self.diagonal = np.flatnonzero(self.indices == row).astype(np.uint32)
        self.ghost_entries = np.flatnonzero(self.indices >= self.size)
        self.ghost_rows = row[self.ghost_entries]

    def rows(self, data: Array) -> sparse.csr_array:
        """The rows with these values, and global column numbers."""
        csr = data, self.halo.numbers[self.indices], self.indptr.astype(int)
        return sparse.csr_array(csr, shape=(self.size, self.halo.global_size))
