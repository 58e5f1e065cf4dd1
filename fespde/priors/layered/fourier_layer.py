"""One layer in a Fourier basis: the Galerkin form of (κ² − Δ) u = √β κ^ν 𝒲, with ν = 2 − d/2.

With Λ for the eigenvalues of −Δ and M(f) for the multiplication by f, the coefficients are
u = T w = (Λ + M(κ²))⁻¹ M(s) w, where s = √(β / volume) κ^ν and w is white noise.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ...errors import SolveError
from ...linalg.krylov import conjugate_gradients
from ...linalg.parallel import Array, scale_rows
from .fourier_basis import FourierBasis

# Matrices are dense up to the first size, and up to the second for a batch that repays them.
ALWAYS_DENSE, EVER_DENSE = 1200, 6000


def smoothness(basis: FourierBasis) -> float:
    return 2 - basis.space.mesh.dimension / 2


def strength(basis: FourierBasis, kappa: Any) -> Any:
    """s, with the β that gives a variance of 1 where κ is constant."""
    nu = smoothness(basis)
    beta = (4 * math.pi) ** (2 - nu) / math.gamma(nu)
    return math.sqrt(beta / basis.volume) * kappa**nu


@dataclass(frozen=True, eq=False)
class _Matrix:
    """diag(diagonal) + M(f) for a positive f: dense, or else by FFTs and conjugate gradients."""

    basis: FourierBasis
    f: Array
    diagonal: Array
    _made: dict[str, Any] = field(default_factory=dict)

    def _is_dense(self, batch: Array) -> bool:
        size, columns = self.basis.size, int(batch.shape[1])
        return size <= ALWAYS_DENSE or (size <= EVER_DENSE and columns > size / 200)

    def _dense(self) -> Array:
        matrix = self.basis.multiplication(self.f)
        matrix.flat[:: self.basis.size + 1] += self.diagonal
        return matrix

    def multiply(self, batch: Array) -> Array:
        if self._is_dense(batch) and batch.shape[1] > self.basis.size / 10:
            return self._dense() @ batch
        product = self.basis.from_grid(self.f * self.basis.to_grid(batch))
        return product + self.diagonal[:, None] * batch

    def solve(self, batch: Array) -> Array:
        if self._made or self._is_dense(batch):
            return np.asarray(linalg.cho_solve(self._factor(), batch, check_finite=False))
        inverse = 1 / (self.diagonal + self.f.mean())
        solution = conjugate_gradients(
            self.basis.layout, self.multiply, lambda r: scale_rows(inverse, r), batch, 3000, 1e-10
        )
        if not solution.converged:
            raise SolveError("a layer's range varies too much for conjugate gradients")
        return solution.vectors

    def _factor(self) -> Any:
        if not self._made:
            try:
                factor = linalg.cho_factor(self._dense().T, True, True, check_finite=False)
            except linalg.LinAlgError as error:
                raise SolveError("a layer's range varies too much to be factored") from error
            self._made["factor"] = factor
        return self._made["factor"]


class FourierLayer:
    """T at κ = base · exp(below), where `below` are the coefficients of the layer below."""

    def __init__(self, basis: FourierBasis, base: float, below: Array) -> None:
        self.basis, self.base, self.below = basis, base, below
        exponent = basis.to_grid(below)
        if not np.abs(exponent).max() < 100:
            raise SolveError("a hidden layer is so large that the range overflows")
        kappa = base * np.exp(exponent)
        self.A = _Matrix(basis, kappa**2, basis.eigenvalues)
        self.M = _Matrix(basis, strength(basis, kappa), np.zeros(basis.size))

    def colour(self, noise: Array) -> Array:
        return self.A.solve(self.M.multiply(noise))

    def colour_transposed(self, loads: Array) -> Array:
        return self.M.multiply(self.A.solve(loads))

    def precision(self, coefficients: Array) -> Array:
        return self.A.multiply(self.M.solve(self.M.solve(self.A.multiply(coefficients))))


@dataclass(frozen=True, eq=False)
class Coloured:
    """u = T w at one w, and its derivatives by the layer below and by w."""

    layer: FourierLayer
    noise: Array

    @cached_property
    def values(self) -> Array:
        return self.layer.colour(self.noise)

    @cached_property
    def _slope(self) -> Array:
        """The derivative of s w − κ² u by log κ, on the grid."""
        basis, A, M = self.layer.basis, self.layer.A, self.layer.M
        w, u = basis.to_grid(self.noise), basis.to_grid(self.values)
        return np.asarray(smoothness(basis) * M.f * w - 2 * A.f * u)

    def _through_below(self, batch: Array) -> Array:
        return self.layer.basis.from_grid(self._slope * self.layer.basis.to_grid(batch))

    def tangent(self, below: Array, noise: Array) -> Array:
        return self.layer.A.solve(self._through_below(below) + self.layer.M.multiply(noise))

    def adjoint(self, loads: Array) -> tuple[Array, Array]:
        """The loads on the layer below and on w."""
        solved = self.layer.A.solve(loads)
        return self._through_below(solved), self.layer.M.multiply(solved)
