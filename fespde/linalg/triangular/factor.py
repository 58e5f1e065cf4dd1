"""A sparse triangular factor L of a precision LLᵀ, spread over ranks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..compiled import kernel
from ..parallel import Array, Indices, total
from .pattern import Pattern


@dataclass(frozen=True, eq=False)
class TriangularFactor:
    """`values[j]` is column j of L: the diagonal, then the entries at j's parents."""

    pattern: Pattern
    values: Array

    def transposed_rows(self) -> sparse.csr_array:
        """This rank's rows of Lᵀ, with global column indices."""
        p, layout = self.pattern, self.pattern.layout
        j, a = np.nonzero(p.places[: layout.size] >= 0)
        entries = (self.values[j, a], (j, p.sequence[p.places[j, a]]))
        return sparse.csr_array(entries, shape=(layout.size, layout.global_size))

    def solve_transposed(self, vectors: Array) -> Array:
        """L⁻ᵀ times a batch. It turns white noise into samples."""
        p, x = self.pattern, self.pattern.halo.padded(vectors)
        for columns, halo in p.phases:
            _substitute_from_parents(columns, p.rows, p.counts, self.values, x)
            halo.update(x)
        return x[: p.layout.size]

    def solve(self, vectors: Array) -> Array:
        """L⁻¹ times a batch."""
        p, x = self.pattern, self.pattern.halo.padded(vectors)
        for columns, halo in reversed(p.phases):
            halo.accumulate(x)
            _substitute_into_parents(columns, p.rows, p.counts, self.values, x)
        return x[: p.layout.size]

    def multiply_transposed(self, vectors: Array) -> Array:
        """Lᵀ times a batch."""
        p = self.pattern
        return _multiply_transposed(p.rows, p.counts, self.values, p.halo.extend(vectors))

    def multiply(self, vectors: Array) -> Array:
        """L times a batch."""
        p, out = self.pattern, self.pattern.halo.padded(np.zeros_like(vectors))
        _multiply(p.rows, p.counts, self.values, np.ascontiguousarray(vectors), out)
        return p.halo.fold(out)

    def covariance(self, vectors: Array) -> Array:
        """(LLᵀ)⁻¹ times a batch."""
        return self.solve_transposed(self.solve(vectors))

    def takahashi(self) -> Array:
        """The entries of (LLᵀ)⁻¹ on the pattern, by Takahashi's recursion.

        The recursion also needs entries off the pattern, and takes them as zero. So this is exact
        only on a filled pattern; elsewhere it scales a gradient, and is no error bar.
        """
        p = self.pattern
        inverse = p.halo.padded(np.zeros_like(self.values))
        for columns, halo in p.phases:
            _takahashi(columns, p.rows, p.counts, p.places, self.values, inverse)
            halo.update(inverse)
        return inverse[: p.layout.size]


def incomplete_cholesky(pattern: Pattern, rows: sparse.csr_array) -> TriangularFactor:
    """IC(0) of a positive definite matrix, given its owned `rows` with columns named by place."""
    p, n = pattern, pattern.layout.size
    j, a = np.nonzero(p.places[:n] >= 0)
    entries = np.zeros(p.rows.shape)
    entries[j, a] = rows[j, p.places[j, a]]
    shift = 0.0
    while True:
        values = p.halo.padded(entries)
        values[:, 0] *= 1 + shift
        for columns, halo in reversed(p.phases):
            halo.accumulate(values)
            _eliminate(columns, p.rows, p.counts, p.places, values)
        if not total(p.layout.comm, np.sum(~(values[:n, 0] > 0))):
            return TriangularFactor(p, values[:n])
        shift = max(4 * shift, 1e-3)  # a pivot broke down: Manteuffel's remedy


@kernel
def _substitute_from_parents(
    columns: Indices, rows: Indices, counts: Indices, L: Array, x: Array
) -> None:
    k = x.shape[1]
    row = np.empty(k)
    for j in columns:
        if k == 1:  # keeps the sum in a register
            value = x[j, 0]
            for a in range(1, counts[j]):
                value -= L[j, a] * x[rows[j, a], 0]
            x[j, 0] = value / L[j, 0]
            continue
        for s in range(k):
            row[s] = x[j, s]
        for a in range(1, counts[j]):
            entry, parent = L[j, a], x[rows[j, a]]
            for s in range(k):
                row[s] -= entry * parent[s]
        for s in range(k):
            x[j, s] = row[s] / L[j, 0]


@kernel
def _substitute_into_parents(
    columns: Indices, rows: Indices, counts: Indices, L: Array, x: Array
) -> None:
    k = x.shape[1]
    row = np.empty(k)
    for j in columns[::-1]:
        for s in range(k):
            row[s] = x[j, s] = x[j, s] / L[j, 0]
        if k == 1:
            for a in range(1, counts[j]):
                x[rows[j, a], 0] -= L[j, a] * row[0]
            continue
        for a in range(1, counts[j]):
            entry, parent = L[j, a], x[rows[j, a]]
            for s in range(k):
                parent[s] -= entry * row[s]


@kernel
def _multiply_transposed(rows: Indices, counts: Indices, L: Array, x: Array) -> Array:
    out = np.zeros((len(rows), x.shape[1]))
    for j in range(len(rows)):
        for a in range(counts[j]):
            entry, parent = L[j, a], x[rows[j, a]]
            for s in range(x.shape[1]):
                out[j, s] += entry * parent[s]
    return out


@kernel
def _multiply(rows: Indices, counts: Indices, L: Array, x: Array, out: Array) -> None:
    for j in range(len(rows)):
        for a in range(counts[j]):
            for s in range(x.shape[1]):
                out[rows[j, a], s] += L[j, a] * x[j, s]


@kernel
def _shared_rows(places: Indices, j: int, a: int, count: int, parent: int, found: Indices) -> int:
    """List in `found` the pairs (b, c) at which column j and its a-th parent's column meet."""
    b, c, pairs = a, 0, 0
    while b < count and c < places.shape[1]:
        here, there = places[j, b], places[parent, c]
        found[pairs, 0], found[pairs, 1] = b, c
        pairs += here == there
        b += here >= there
        c += here <= there
    return pairs


@kernel
def _takahashi(
    columns: Indices, rows: Indices, counts: Indices, places: Indices, L: Array, S: Array
) -> None:
    found = np.empty((L.shape[1] + 1, 2), np.int64)
    for j in columns:
        for a in range(1, counts[j]):
            parent = rows[j, a]
            for pair in range(_shared_rows(places, j, a, counts[j], parent, found)):
                b, c = found[pair, 0], found[pair, 1]
                S[j, a] -= L[j, b] * S[parent, c] / L[j, 0]
                if b != a:
                    S[j, b] -= L[j, a] * S[parent, c] / L[j, 0]
        explained = 0.0
        for a in range(1, counts[j]):
            explained -= L[j, a] * S[j, a] / L[j, 0]
        S[j, 0] = 1 / L[j, 0] ** 2 + max(explained, 0.0)


@kernel
def _eliminate(columns: Indices, rows: Indices, counts: Indices, places: Indices, L: Array) -> None:
    found = np.empty((L.shape[1] + 1, 2), np.int64)
    for j in columns[::-1]:
        L[j] /= np.sqrt(L[j, 0])
        for a in range(1, counts[j]):
            parent = rows[j, a]
            for pair in range(_shared_rows(places, j, a, counts[j], parent, found)):
                L[parent, found[pair, 1]] -= L[j, a] * L[j, found[pair, 0]]
