"""A deep prior's top layer, which is Gaussian once the hidden layers are given."""

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...linalg.direct.cholesky import Cholesky
from ...linalg.matrices import to_petsc
from ...linalg.parallel import Array
from ..base.fields import Given
from ..base.protocol import Hyperparameter
from ..spde.spde import SPDEPrior
from .deep_layer import Layer, Root, whole_rows

# Round-off spoils the factor of a precision whose condition number is larger.
FACTORABLE = 1e14


class DeepTop(SPDEPrior):
    """mean + std R ξ. `relative` is a root of a like smoothness whose precision is sparse."""

    def __init__(self, layer: Layer, relative: Root, std: float | None, mean: Given | None) -> None:
        learned = {"std": Hyperparameter(1.0, "amplitude")} if std is None else {}
        super().__init__(layer.root.stiffness.space, mean, learned)
        self.layer, self._relative, self._std = layer, relative, std

    def with_layer(self, layer: Layer) -> Self:
        new = copy.copy(self)
        new.layer = layer
        return new

    @property
    def std(self) -> float:
        return self._value("std", self._std)

    @property
    def fields(self) -> Mapping[str, Array]:
        return {"range": np.sqrt(8 * self.layer.root.smoothness / self.layer.kappa2)}

    def colour(self, noise: Array) -> Array:
        return self.std * self.layer.colour(noise)

    def colour_transposed(self, loads: Array) -> Array:
        return self.std * self.layer.colour_transposed(loads)

    def covariance(self, fields: Array) -> Array:
        return self.colour(self.colour_transposed(fields))

    def precision(self, fields: Array) -> Array:
        return self.layer.whiten_transposed(self.layer.whiten(fields)) / self.std**2

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.mean[:, None] + self.colour(self.space.white_noise(rng, count))

    def variance(self) -> Array | None:
        """Known for α = 2, on a mesh that is not so fine that round-off would spoil it."""
        root, space = self.layer.root, self.space
        if not (root.sparse and root.order == 1 and space.suits_direct_solver):
            return None
        if (root.stiffness.top / space.average(self.layer.kappa2)) ** 2 > 1e-4 * FACTORABLE:
            return None
        return Cholesky(space.layout, self.precision_rows()).inverse_diagonal()

    def log_determinant(self) -> float | None:
        if not self.space.suits_direct_solver:
            return None
        return -2 * (self.layer.log_determinant() + self.space.unknowns * float(np.log(self.std)))

    def precision_rows(self) -> sparse.csr_array:
        """This rank's rows of Q = R⁻ᵀR⁻¹, for an even α."""
        layer, comm, diagonal = self.layer, self.space.comm, sparse.diags_array
        A, mass = layer.root.stiffness.plus(layer.kappa2), self.space.lumped_mass
        Q = diagonal((self.std * layer.amplitude[:, 0] * mass) ** -2) @ A
        for _ in range(layer.root.order - 1):
            Q = Q @ whole_rows(comm, diagonal(1 / mass) @ A)
            Q = diagonal(1 / mass) @ (A @ whole_rows(comm, Q))
        return sparse.csr_array(A @ whole_rows(comm, Q)).sorted_indices()

    def precision_matrix(self) -> PETSc.Mat | None:
        if self.layer.root is not self._relative:
            return None
        return to_petsc(self.space.comm, self.precision_rows(), self.space.layout.size)

    def sparse_relative(self) -> Self:
        """The layer of the same local range and std with an even α."""
        if self.layer.root is self._relative:
            return self
        ratio = self._relative.smoothness / self.layer.root.smoothness
        return self.with_layer(Layer(self._relative, ratio * self.layer.kappa2))
