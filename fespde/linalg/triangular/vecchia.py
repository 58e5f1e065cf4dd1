"""Regression of each unknown on its parents, from samples: one small dense solve a column."""

import numpy as np

from ..compiled import dense_kernel
from ..parallel import Array, Indices
from .factor import TriangularFactor
from .pattern import Pattern


def vecchia(pattern: Pattern, samples: Array) -> TriangularFactor:
    """The factor whose columns are the conditionals of a batch of zero-mean samples."""
    count, z = samples.shape[1], pattern.halo.extend(samples)
    weights, _ = regress(pattern, z, moments(pattern, z, samples))
    weights[:, 0] = -1.0
    residuals = TriangularFactor(pattern, weights).multiply_transposed(samples)
    variances = np.sum(residuals**2, axis=1) / (count - pattern.counts + 1)
    return TriangularFactor(pattern, -weights / np.sqrt(variances)[:, None])


def moments(pattern: Pattern, z: Array, w: Array) -> Array:
    """The sample mean of zwᵀ on the pattern. `z` has its ghosts."""
    return _moments(pattern.rows, pattern.counts, z, np.ascontiguousarray(w))


def regress(pattern: Pattern, z: Array, targets: Array) -> tuple[Array, Array]:
    """For each column, β = Σ⁻¹t and βᵀΣβ, with Σ the samples' second moment at its parents."""
    return _regress(pattern.rows, pattern.counts, z, targets)


@dense_kernel
def _moments(rows: Indices, counts: Indices, z: Array, w: Array) -> Array:
    out = np.zeros(rows.shape)
    for j in range(len(rows)):
        for a in range(counts[j]):
            parent, product = z[rows[j, a]], 0.0
            for s in range(z.shape[1]):
                product += parent[s] * w[j, s]
            out[j, a] = product / z.shape[1]
    return out


@dense_kernel
def _regress(rows: Indices, counts: Indices, z: Array, targets: Array) -> tuple[Array, Array]:
    samples = z.shape[1]
    weights, explained = np.zeros(rows.shape), np.zeros(len(rows))
    block = np.zeros((rows.shape[1] - 1, samples))
    G = np.empty((len(block), len(block)))
    for j in range(len(rows)):
        m, beta = counts[j] - 1, weights[j, 1:]
        if m == 0:
            continue
        for a in range(m):
            parent = z[rows[j, a + 1]]
            for s in range(samples):
                block[a, s] = parent[s]
        np.dot(block, block.T, G)
        # Cholesky in place, and the forward substitution along with it.
        for a in range(m):
            floor = 1e-13 * G[a, a]
            for b in range(a + 1):
                value = G[a, b]
                for c in range(b):
                    value -= G[a, c] * G[b, c]
                G[a, b] = value / G[b, b] if b < a else np.sqrt(max(value, floor))
            value = targets[j, a + 1] * samples
            for c in range(a):
                value -= G[a, c] * beta[c]
            beta[a] = value / G[a, a]
            explained[j] += beta[a] ** 2 / samples
        for a in range(m - 1, -1, -1):
            beta[a] /= G[a, a]
            for c in range(a):
                beta[c] -= G[a, c] * beta[a]
    return weights, explained
