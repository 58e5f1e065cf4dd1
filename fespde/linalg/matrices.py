"""PETSc matrices applied to batches of vectors."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..errors import SolveError
from .parallel import Array


def owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def combine(*terms: tuple[float, PETSc.Mat | Array]) -> PETSc.Mat:
    """The sum of weighted matrices on the first one's pattern. An array stands for a diagonal."""
    (weight, first), *rest = terms
    assert not isinstance(first, np.ndarray)
    result = first.copy()
    result.scale(weight)
    for weight, term in rest:
        if isinstance(term, np.ndarray):
            diagonal = result.createVecLeft()
            diagonal.array[:] = weight * term
            result.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        else:
            result.axpy(weight, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return result


def multiply(matrix: PETSc.Mat, vectors: Array) -> Array:
    """A square matrix times a batch."""
    x, y = matrix.createVecs()
    out = np.empty(vectors.shape)
    for i in range(vectors.shape[1]):
        x.array[:] = vectors[:, i]
        matrix.mult(x, y)
        out[:, i] = y.array_r
    x.destroy(), y.destroy()
    return out


class Iterative:
    """Conjugate gradients on a positive definite matrix. PETSc options take the prefix `prior_`."""

    def __init__(self, matrix: PETSc.Mat, preconditioner: str = "gamg") -> None:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix("prior_")
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg")
        self._ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._ksp.getPC().setType(preconditioner)
        self._ksp.setFromOptions()
        self._x, self._b = matrix.createVecs()

    def solve(self, vectors: Array, tolerance: float = 1e-10) -> Array:
        self._ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=1000)
        out = np.zeros(vectors.shape)
        for i in range(vectors.shape[1]):
            self._b.array[:] = vectors[:, i]
            self._ksp.solve(self._b, self._x)
            if (reason := self._ksp.getConvergedReason()) < 0:
                raise SolveError(
                    f"a solve with the prior's operator failed (PETSc reason {reason})"
                )
            out[:, i] = self._x.array_r
        return out
