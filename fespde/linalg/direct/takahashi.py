"""Exact selected inversion: the entries of (LLᵀ)⁻¹ on the filled pattern of a Cholesky factor."""

import numpy as np
from scipy import sparse

from ..compiled import kernel
from ..parallel import Array, Indices


def selected_inverse(L: sparse.csc_array) -> sparse.csc_array:
    """The lower triangle of (LLᵀ)⁻¹ where L has entries, at about the cost of factorising."""
    L.sort_indices()
    entries = _takahashi(L.indptr, L.indices, L.data)
    return sparse.csc_array((entries, L.indices, L.indptr), shape=L.shape)


def symmetric_entries(lower: sparse.csc_array, i: Indices, j: Indices) -> Array:
    """The entries (i, j) of a symmetric matrix, from its sorted lower triangle. NaN if unstored."""
    return _look_up(lower.indptr, lower.indices, lower.data, np.maximum(i, j), np.minimum(i, j))


@kernel
def _look_up(starts: Indices, rows: Indices, values: Array, i: Indices, j: Indices) -> Array:
    found = np.full(len(i), np.nan)
    for k in range(len(i)):
        start, end = starts[j[k]], starts[j[k] + 1]
        entry = start + np.searchsorted(rows[start:end], i[k])
        if entry < end and rows[entry] == i[k]:
            found[k] = values[entry]
    return found


@kernel
def _takahashi(starts: Indices, rows: Indices, L: Array) -> Array:
    # Columns c that share the rows R below them form a dense panel. With T = L_Rc L_cc⁻¹:
    # Σ_Rc = −Σ_RR T and Σ_cc = L_cc⁻ᵀ L_cc⁻¹ − Tᵀ Σ_Rc.
    S = np.empty_like(L)
    end = len(starts) - 1
    while end > 0:
        below = rows[starts[end - 1] + 1 : starts[end]]
        first, r = end - 1, len(below)
        while (
            first > 0
            and end - first < 128
            and starts[first] - starts[first - 1] == r + end - first + 1
            and rows[starts[first - 1] + 1] == first
        ):
            first -= 1
        c = end - first
        panel = np.zeros((c + r, c))
        for a in range(c):
            panel[a:, a] = L[starts[first + a] : starts[first + a + 1]]
        inverse = np.ascontiguousarray(np.linalg.inv(panel[:c]))
        T = panel[c:] @ inverse

        known = np.empty((r, r))
        for a in range(r):
            entry = starts[below[a]]
            for b in range(a, r):
                while rows[entry] != below[b]:
                    entry += 1
                known[a, b] = known[b, a] = S[entry]
        panel[c:] = -known @ T
        panel[:c] = inverse.T @ inverse - T.T @ panel[c:]
        for a in range(c):
            S[starts[first + a] : starts[first + a + 1]] = panel[a:, a]
        end = first
    return S
