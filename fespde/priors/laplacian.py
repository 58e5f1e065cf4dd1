"""The prior that penalises the squared gradient."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..fem.space import FieldSpace
from ..linalg.matrices import combine, owned_rows
from ..linalg.parallel import Array
from ..linalg.rational import inverse_root_poles
from .operator import EllipticOperator, LumpedMass
from .protocol import Hyperparameter
from .spde import SPDEPrior, require_positive


class Laplacian(SPDEPrior):
    """The precision δ (K + κ²M), with the Laplacian K. A `delta` or `mean` left out is learned.

    `kappa2` only makes it definite: by default it is 10⁻⁴ over the mesh's squared diameter. In
    2D and 3D this prior's variance grows without bound as the mesh is refined; Matérn's does not.
    """

    def __init__(
        self,
        space: FieldSpace,
        delta: float | None = None,
        *,
        mean: float | Array | None = None,
        kappa2: float | None = None,
    ) -> None:
        require_positive(delta=delta, kappa2=kappa2)
        learned = {"delta": Hyperparameter(1.0, "amplitude", -0.5)} if delta is None else {}
        super().__init__(space, mean, learned)
        self._delta = delta
        kappa2 = kappa2 or 1e-4 / float(np.sum(np.ptp(space.mesh.bounds, axis=1) ** 2))
        self._operator = EllipticOperator(space, space.laplacian, LumpedMass(space), None, kappa2)

    @property
    def delta(self) -> float:
        return self._value("delta", self._delta)

    def precision(self, fields: Array) -> Array:
        return self.delta * self._operator.multiply(fields)

    def covariance(self, fields: Array) -> Array:
        return self._operator.solve(fields) / self.delta

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """(M⁻¹A)^(−1/2) M^(−1/2) times white noise, as a sum of shifted solves."""
        A = self._operator
        row_sums = abs(owned_rows(A.matrix)).sum(axis=1) / self.space.lumped_mass
        largest = self.space.comm.allreduce(row_sums.max(initial=0.0), MPI.MAX)
        noise = A.mass.colour(self.space.white_noise(rng, count))
        poles = zip(*inverse_root_poles(A.kappa2, largest, 3e-3), strict=True)
        draws = sum(c * A.shifted_solver(s).solve(noise, 1e-4) for c, s in poles)
        return np.asarray(self.mean[:, None] + draws / np.sqrt(self.delta))

    def variance(self) -> Array | None:
        if not self.space.suits_direct_solver:
            return None
        return self._operator.inverse_diagonal() / self.delta

    def precision_matrix(self) -> PETSc.Mat:
        return combine((self.delta, self._operator.matrix))
