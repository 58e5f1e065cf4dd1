"""Coarsening along lines, for matrices that tie each unknown to two others far more than the rest.

Flat cells make such lines across their thickness. An error that is constant along each line costs
next to no energy however it jumps between them, so no sweep removes it, and the coarse level must
keep the lines apart. GAMG does not: it judges a tie by its size alone, and the mass matrix of a
flat cell's face makes large ones from line to line. Those are positive, or a quarter as strong.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from .compiled import kernel
from .halo import Ghosts
from .matrices import owned_rows, to_petsc
from .parallel import Indices, total

# A tie's strength is −aᵢⱼ / √(aᵢᵢ aⱼⱼ): 1/2 along a pure line, and 1/8 from one to the next.
WEAKEST = 0.3
RIVAL = 0.6  # of the strongest tie at either end, below which a tie leaves the line
CLEAR = 0.7  # of the diagonal, in the ties of an unknown that clearly lies on a line
SHARE = 0.02  # of the unknowns, on clear lines, that repays another level
MOST_LEVELS = 8


def has_lines(comm: MPI.Comm, matrix: PETSc.Mat) -> bool:
    return _ties(comm, matrix) is not None


def line_levels(comm: MPI.Comm, matrix: PETSc.Mat) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Prolongations and their coarse matrices, until no lines are left. Most meshes have none."""
    levels: list[tuple[PETSc.Mat, PETSc.Mat]] = []
    while len(levels) < MOST_LEVELS and (ties := _ties(comm, matrix)) is not None:
        P = _prolongation(comm, ties)
        matrix = matrix.ptap(P)
        levels.append((P, matrix))
    return levels


def _ties(comm: MPI.Comm, matrix: PETSc.Mat) -> sparse.csr_array | None:
    """This rank's rows of −A along the lines, unless there are too few of those."""
    rows = owned_rows(matrix)
    ghosts = Ghosts(comm, rows.shape[0], rows.indices)
    diagonal = rows.diagonal(ghosts.start)
    root = ghosts.extend(np.sqrt(diagonal))
    i, j = np.repeat(np.arange(ghosts.size), np.diff(rows.indptr)), ghosts.local(rows.indices)
    strength = -rows.data / (root[i] * root[j])
    strong = np.flatnonzero(strength > WEAKEST)
    i, j, ties, strength = i[strong], j[strong], -rows.data[strong], strength[strong]
    strongest = np.zeros(ghosts.size)
    np.maximum.at(strongest, i, strength)
    kept = strength > RIVAL * np.maximum(strongest[i], ghosts.extend(strongest)[j])
    i, j, ties = i[kept], j[kept], ties[kept]
    # Both ends must agree: on a boundary, an unknown may have but one neighbour.
    carried = ghosts.extend(np.bincount(i, ties, ghosts.size) / diagonal)
    clear = np.unique(i[np.minimum(carried[i], carried[j]) > CLEAR])
    if total(comm, len(clear)) <= SHARE * ghosts.global_size:
        return None
    return sparse.csr_array((ties, (i, ghosts.numbers[j])), rows.shape)


def _prolongation(comm: MPI.Comm, ties: sparse.csr_array) -> PETSc.Mat:
    """From stretches of about three unknowns, smoothed along the line. They may span ranks."""
    blocks = comm.gather(ties)
    parts = None
    if blocks is not None:
        whole = sparse.vstack(blocks, format="csr")
        centres, stretch = np.unique(_centres(whole.indptr, whole.indices), return_inverse=True)
        constants = sparse.eye_array(len(centres), format="csr")[stretch]
        sums = whole.sum(axis=1)
        weights = np.divide(2 / 3, sums, out=np.zeros_like(sums), where=sums > 0)
        smoother = sparse.diags_array(1 - weights * sums) + sparse.diags_array(weights) @ whole
        P = sparse.csr_array(smoother @ constants)
        ends = np.cumsum([0, *(block.shape[0] for block in blocks)])
        counts = np.diff(np.searchsorted(centres, ends))
        parts = [(P[a:b], int(n)) for a, b, n in zip(ends[:-1], ends[1:], counts, strict=True)]
    return to_petsc(comm, *comm.scatter(parts))


@kernel
def _centres(indptr: Any, indices: Any) -> Indices:
    """For each unknown, the one at the centre of its stretch."""
    centres = np.full(len(indptr) - 1, -1)
    for i in range(len(centres)):
        neighbours = indices[indptr[i] : indptr[i + 1]]
        if centres[i] < 0 and np.all(centres[neighbours] < 0):
            centres[i] = i
            centres[neighbours] = i
    for left in np.flatnonzero(centres < 0):
        centres[left] = centres[indices[indptr[left] : indptr[left + 1]]].max()
    return centres
