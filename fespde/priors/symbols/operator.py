"""The operator of a tabulated symbol at one σ, its transpose, and its derivative in σ."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...linalg.parallel import Array
from .grid import Torus
from .table import Table
from .terms import Monomial, Orders, Spectrum

_BLOCK = 2**16  # numbers to transform in one call: many for a small grid, yet within the cache


class SymbolOperator:
    """ŵ ↦ Σ_η q(x, η) ŵ(η) e^(2πi η·x), with t = ln σ on the grid.

    Each rank sums over its own rows of the table, so every result is to be summed over ranks.
    """

    def __init__(self, torus: Torus, table: Table, t: Array, differentiable: bool) -> None:
        self.torus, self.table, self.t = torus, table, t
        self._factors = table.weights(t, int(differentiable))
        wanted = {orders for monomial in table.monomials for orders in monomial}
        self._jets = {orders: torus.derivative(t, orders) for orders in wanted}

    @cached_property
    def _weights(self) -> Array:
        if not self._jets:
            return np.asarray(self._factors[0])
        pairs = zip(self._factors[0], self.table.monomials, strict=True)
        return np.array([self._times(a, monomial) for a, monomial in pairs])

    def apply(self, spectra: Spectrum) -> Array:
        values = np.zeros((len(spectra), self.torus.size))
        for rows, waves in self._waves(spectra):
            values += np.einsum("rx,rkx->kx", self._weights[rows], waves)
        return values

    def transposed(self, loads: Array) -> Spectrum:
        spectra = np.zeros((len(loads), self.table.multipliers.shape[1]), complex)
        for rows in self._blocks(len(loads)):
            parts = self.torus.analyse(self._weights[rows, None] * loads)
            parts *= self.table.multipliers[rows, None].conj()
            spectra += parts.sum(axis=0)
        return spectra

    def linearised(self, spectrum: Spectrum) -> tuple[Array, dict[Orders, Array]]:
        """The result for one spectrum, and its slopes in t and in each derivative of t."""
        sums: dict[Monomial, Array] = {}
        for rows, waves in self._waves(spectrum):
            products = self._factors[:, rows] * waves[:, 0]
            for k, monomial in enumerate(self.table.monomials[rows]):
                sums.setdefault(monomial, np.zeros((2, self.torus.size)))[:] += products[:, k]
        values, itself = np.zeros(self.torus.size), (0,) * len(self.torus.shape)
        slopes = {orders: np.zeros(self.torus.size) for orders in (itself, *self._jets)}
        for monomial, (value, slope) in sums.items():
            values += self._times(value, monomial)
            slopes[itself] += self._times(slope, monomial)
            for i, orders in enumerate(monomial):
                slopes[orders] += self._times(value, monomial[:i] + monomial[i + 1 :])
        return values, slopes

    def corrections(self, spectrum: Spectrum) -> Array:
        """The leading term of the result, and the sum of the others."""
        values = np.zeros((2, self.torus.size))
        for rows, waves in self._waves(spectrum):
            later = np.array([bool(monomial) for monomial in self.table.monomials[rows]])
            values += np.array([~later, later]) @ (self._weights[rows] * waves[:, 0])
        return values

    def _times(self, values: Array, monomial: Monomial) -> Array:
        for orders in monomial:
            values = values * self._jets[orders]
        return values

    def _waves(self, spectra: Spectrum) -> Iterator[tuple[slice, Array]]:
        for rows in self._blocks(len(spectra)):
            yield rows, self.torus.synthesise(self.table.multipliers[rows, None] * spectra)

    def _blocks(self, count: int) -> list[slice]:
        step = max(1, _BLOCK // max(1, count * self.torus.size))
        return [slice(r, r + step) for r in range(0, len(self.table.monomials), step)]
