"""The finite-element operator A = K + κ²M + κB that SPDE priors are made of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..fem.space import FieldSpace
from ..linalg.cholesky import Cholesky
from ..linalg.matrices import Iterative, combine, multiply, owned_rows
from ..linalg.parallel import Array, scale_rows
from ..linalg.rational import square_root


class LumpedMass:
    """A diagonal M, which keeps A M⁻¹ A sparse."""

    def __init__(self, space: FieldSpace) -> None:
        self.term = space.lumped_mass

    def multiply(self, fields: Array) -> Array:
        return scale_rows(self.term, fields)

    def solve(self, fields: Array) -> Array:
        return scale_rows(1 / self.term, fields)

    def colour(self, noise: Array) -> Array:
        """Turn white noise into draws from N(0, M)."""
        return scale_rows(np.sqrt(self.term), noise)


class ConsistentMass:
    """The exactly integrated M."""

    def __init__(self, space: FieldSpace) -> None:
        self.term, self._root = space.mass, np.sqrt(space.lumped_mass)
        self._solver = Iterative(space.mass, "jacobi")

    def multiply(self, fields: Array) -> Array:
        return multiply(self.term, fields)

    def solve(self, fields: Array) -> Array:
        return self._solver.solve(fields, 1e-12)

    def colour(self, noise: Array) -> Array:
        """Turn white noise into draws from N(0, M)."""

        def scaled(v: Array) -> Array:
            return scale_rows(1 / self._root, self.multiply(scale_rows(1 / self._root, v)))

        # Against the lumped mass, M's spectrum is bounded by a single cell's, whatever the mesh.
        return scale_rows(self._root, square_root(scaled, 0.01, 3.0, noise))


@dataclass(frozen=True, eq=False)
class EllipticOperator:
    """A = K + κ²M + κB, with the stiffness K and, for a Robin condition, a boundary mass B."""

    space: FieldSpace
    stiffness: PETSc.Mat
    mass: LumpedMass | ConsistentMass
    boundary: PETSc.Mat | None
    kappa2: float

    @cached_property
    def matrix(self) -> PETSc.Mat:
        robin = [] if self.boundary is None else [(np.sqrt(self.kappa2), self.boundary)]
        return combine((1.0, self.stiffness), (self.kappa2, self.mass.term), *robin)

    @cached_property
    def _solver(self) -> Cholesky | Iterative:
        return self.shifted_solver(0.0)

    def shifted_solver(self, shift: float) -> Cholesky | Iterative:
        """A solver for A + shift M."""
        matrix = combine((1.0, self.matrix), (shift, self.mass.term)) if shift else self.matrix
        return self._cholesky(matrix) if self.space.suits_direct_solver else Iterative(matrix)

    def _cholesky(self, matrix: PETSc.Mat) -> Cholesky:
        return Cholesky(self.space.layout, owned_rows(matrix))

    def multiply(self, fields: Array) -> Array:
        return multiply(self.matrix, fields)

    def solve(self, fields: Array, tolerance: float = 1e-10) -> Array:
        return self._solver.solve(fields, tolerance)

    def inverse_diagonal(self, shift: float = 0.0) -> Array:
        """diag((A + shift M)⁻¹), by Takahashi's recursion."""
        shifted = combine((1.0, self.matrix), (shift, self.mass.term))
        return self._cholesky(shifted).inverse_diagonal()

    @cached_property
    def sandwich_diagonal(self) -> Array:
        """diag(A⁻¹ M A⁻¹), which is −d/dt diag((A + tM)⁻¹): only A's own fill is needed."""
        t = 3e-4 * self.kappa2
        return (self.inverse_diagonal(-t) - self.inverse_diagonal(t)) / (2 * t)
