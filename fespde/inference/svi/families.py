"""Gaussian families that a sparse triangular factor describes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...linalg.direct.cholesky import Cholesky
from ...linalg.parallel import Array
from ...linalg.triangular.factor import TriangularFactor
from ...linalg.triangular.vecchia import moments


@dataclass(frozen=True, eq=False)
class PrecisionFactor:
    """N(μ, (LLᵀ)⁻¹)."""

    L: TriangularFactor

    def draw(self, noise: Array) -> Array:
        return self.L.solve_transposed(noise)

    def pull(self, noise: Array) -> Array:
        """−∇log q at the samples that `noise` draws."""
        return self.L.multiply(noise)

    def covariance(self, fields: Array) -> Array:
        return self.L.covariance(fields)

    def variance(self) -> Array:
        """Exactly: by Takahashi's recursion on the filled pattern."""
        layout = self.L.pattern.layout
        own = self.L.transposed_rows()
        whole = sparse.vstack(layout.comm.allgather(own), format="csc")
        return Cholesky(
            layout, sparse.csr_array(whole[:, layout.owned].T @ whole)
        ).inverse_diagonal()

    def narrowed(self, factor: float) -> Array:
        """The entries of L that shrink every sample by `factor`."""
        return self.L.values * factor

    def gradient(self, noise: Array, draws: Array, paths: Array) -> Array:
        """The ELBO's gradient in L's entries, from the samples' ∇log p − ∇log q."""
        pattern = self.L.pattern
        return moments(pattern, pattern.halo.extend(draws), -self.L.solve(paths))

    def fisher(self) -> Array:
        """The diagonal of the Fisher matrix: Σ_kk for L_kj, and 1/L_jj² more where k = j."""
        pattern = self.L.pattern
        fisher = pattern.halo.extend(self.L.takahashi()[:, 0])[pattern.rows]
        fisher[:, 0] += self.L.values[:, 0] ** -2
        return fisher


@dataclass(frozen=True, eq=False)
class CovarianceFactor:
    """N(μ, LᵀL), which holds no correlation beyond the pattern."""

    L: TriangularFactor

    def draw(self, noise: Array) -> Array:
        return self.L.multiply_transposed(noise)

    def pull(self, noise: Array) -> Array:
        """Nothing: L⁻¹ can overflow here, so `gradient` takes the entropy in closed form."""
        return np.zeros_like(noise)

    def covariance(self, fields: Array) -> Array:
        return self.L.multiply_transposed(self.L.multiply(fields))

    def variance(self) -> Array:
        return np.asarray(np.sum(self.L.values**2, axis=1))

    def narrowed(self, factor: float) -> Array:
        return self.L.values / factor

    def gradient(self, noise: Array, draws: Array, paths: Array) -> Array:
        gradient = moments(self.L.pattern, self.L.pattern.halo.extend(noise), paths)
        gradient[:, 0] += 1 / self.L.values[:, 0]
        return gradient

    def fisher(self) -> Array:
        """This family's Fisher matrix needs the dense precision, so it takes plain gradients."""
        return np.ones_like(self.L.values)


Family = PrecisionFactor | CovarianceFactor
