"""A survey's readings at one field, and their Jacobian.

By reciprocity, a change δA of the matrix changes rᵀA⁻¹q by −(A⁻¹r)ᵀ δA (A⁻¹q).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...linalg.compiled import dense_kernel
from ...linalg.parallel import Array, Indices, total
from .system import System
from .terms import Exponents


@dataclass(frozen=True, eq=False)
class Plan:
    """What a survey's predictions share.

    A piece belongs to one of the `terms`, which has `factors` (terms, shifts). The `weights` make
    the data of the responses (shifts, receivers, sources).
    """

    system: System
    exponents: Exponents
    terms: Indices
    factors: Array
    weights: sparse.csr_array

    def shares(self, coefficients: Array) -> list[sparse.csr_array]:
        return [self.system.share(coefficients * own[self.terms]) for own in self.factors.T]


@dataclass(frozen=True, eq=False)
class Responses:
    """R and Q are the receivers' and the sources' fields: (shifts, nodes and ghosts, poles)."""

    plan: Plan
    coefficients: Array
    R: Array
    Q: Array
    values: Array

    def tangent(self, directions: Array) -> Array:
        plan = self.plan
        if sparse.issparse(directions):
            E = plan.exponents.matrix @ plan.exponents.ghosts.extend_rows(directions)
            return np.asarray(total(plan.system.comm, self._columns(sparse.csc_array(E))).T)
        changes = np.empty((len(self.values), directions.shape[1]))
        for j, direction in enumerate(directions.T):
            shares = plan.shares(self.coefficients * plan.exponents(direction))
            changes[:, j] = -(plan.weights @ energies(shares, self.R, self.Q))
        return np.asarray(total(plan.system.comm, changes))

    def adjoint(self, weights: Array) -> Array:
        plan, system, columns = self.plan, self.plan.system, []
        for column in weights.T:
            pairs = (plan.weights.T @ column).reshape(len(self.R), self.R.shape[2], -1)
            entries = _products(self.R @ pairs, self.Q, system.rows, system.columns)
            loads = np.sum((system.pieces.T @ entries) * plan.factors[plan.terms], axis=1)
            columns.append(-plan.exponents.transposed(self.coefficients * loads))
        return np.reshape(columns, (weights.shape[1], plan.exponents.ghosts.size)).T

    @cached_property
    def table(self) -> Array:
        """All rows of J, and this rank's columns."""
        exponents = self.plan.exponents
        return exponents.ghosts.fold(self._columns(exponents.matrix)).T

    def _columns(self, E: sparse.csc_array) -> Array:
        """This rank's share of the readings' slopes along each column of the pieces' exponents."""
        plan, system = self.plan, self.plan.system
        e, a, w = ((M.indptr, M.indices, M.data) for M in (E, system.pieces, plan.weights))
        pieces = self.coefficients, plan.terms, plan.factors
        return _columns((e, a, w), *pieces, system.rows, system.columns, self.R, self.Q)


def energies(shares: list[sparse.csr_array], R: Array, Q: Array) -> Array:
    """This rank's share of RᵀAQ at each shift."""
    return np.ravel([r.T @ (A @ q) for A, r, q in zip(shares, R, Q, strict=True)])


@dense_kernel
def _products(left: Array, right: Array, rows: Indices, columns: Indices) -> Array:
    """The entries of left · rightᵀ on a pattern, with a column for each shift."""
    entries = np.empty((len(rows), len(left)))
    for k in range(len(left)):
        for e in range(len(rows)):
            a, b, product = left[k, rows[e]], right[k, columns[e]], 0.0
            for pole in range(len(a)):
                product += a[pole] * b[pole]
            entries[e, k] = product
    return entries


@dense_kernel
def _columns(
    matrices: Any,
    coefficients: Array,
    terms: Indices,
    factors: Array,
    rows: Indices,
    columns: Indices,
    R: Array,
    Q: Array,
) -> Array:
    """Jᵀ. An unknown changes the matrix on a small patch of nodes, so RᵀδAQ takes just those."""
    E, A, W = matrices
    shifts, nodes, sources = Q.shape
    result = np.zeros((len(E[0]) - 1, len(W[0]) - 1))
    place, patch = np.full(nodes, -1), np.empty(nodes, np.int64)
    seen, touched = np.full(len(rows), -1), np.empty(len(rows), np.int64)
    changes, pairs = np.empty((len(rows), shifts)), np.empty((shifts, R.shape[2], sources))
    near, loads, flat = np.empty(R.shape[1:]), np.empty(Q.shape[1:]), pairs.reshape(-1)
    for unknown in range(len(result)):
        count = entries = 0
        for a in range(E[0][unknown], E[0][unknown + 1]):
            piece = E[1][a]
            scale, term = E[2][a] * coefficients[piece], terms[piece]
            for b in range(A[0][piece], A[0][piece + 1]):
                slot = A[1][b]
                if seen[slot] < 0:
                    seen[slot] = entries
                    touched[entries] = slot
                    for k in range(shifts):
                        changes[entries, k] = 0.0
                    entries += 1
                    if place[rows[slot]] < 0:
                        place[rows[slot]] = count
                        patch[count] = rows[slot]
                        count += 1
                for k in range(shifts):
                    changes[seen[slot], k] += scale * A[2][b] * factors[term, k]
        if not count:
            continue
        for k in range(shifts):
            loads[:count] = 0.0
            for e in range(entries):
                i, j, change = place[rows[touched[e]]], columns[touched[e]], changes[e, k]
                for pole in range(sources):
                    loads[i, pole] += change * Q[k, j, pole]
            for i in range(count):
                for pole in range(R.shape[2]):
                    near[i, pole] = R[k, patch[i], pole]
            np.dot(near[:count].T, loads[:count], pairs[k])
        place[patch[:count]] = -1
        seen[touched[:entries]] = -1
        for row in range(result.shape[1]):
            slope = 0.0
            for e in range(W[0][row], W[0][row + 1]):
                slope -= W[2][e] * flat[W[1][e]]
            result[unknown, row] = slope
    return result
