"""Compiled loops over the rows of a sparse matrix, for batches with one vector a column.

Indices are unsigned, or numba would test each for wrap-around.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from .compiled import kernel
from .parallel import Array, Indices


class Rows(NamedTuple):
    """Row i is the entries from starts[i] to stops[i]."""

    starts: Indices
    stops: Indices
    indices: Indices
    data: Array


class Triangles:
    """Splits square rows before the entries `diagonal`, for a forward and a backward sweep.

    Each triangle lies in memory as its sweep reads it, so the upper one is reversed. Rows that are
    read in part, or last row first, defeat prefetching, and take up to six times as long.
    """

    def __init__(self, indptr: Indices, indices: Indices, diagonal: Indices) -> None:
        entries = np.arange(len(indices), dtype=np.uint32)
        self._below = entries < np.repeat(diagonal, np.diff(indptr))
        lower, upper = (
            np.append(0, np.cumsum(counts)).astype(np.uint32)
            for counts in (diagonal - indptr[:-1], (indptr[1:] - diagonal)[::-1])
        )
        self._lower = lower[:-1], lower[1:], indices[self._below]
        self._upper = upper[-2::-1].copy(), upper[:0:-1].copy(), indices[~self._below][::-1].copy()

    def split(self, data: Array) -> tuple[Rows, Rows]:
        above = data[::-1][~self._below[::-1]]
        return Rows(*self._lower, data[self._below]), Rows(*self._upper, above)

    def join(self, lower: Rows, upper: Rows) -> Array:
        data = np.empty(len(self._below))
        data[self._below], data[~self._below] = lower.data, upper.data[::-1]
        return data


@kernel
def sweep(part: Rows, x: Any, y: Any, b: Any, scale: Any, backward: bool) -> None:
    """y = scale (b − A x) row by row, or y = A x if b is None.

    `part` holds A. Where y is x, this is a triangular solve or a Gauss-Seidel sweep.
    """
    starts, stops, indices, data = part
    n, k = len(starts), numba.uintp(x.shape[1])
    one, four, eight = numba.uintp(1), numba.uintp(4), numba.uintp(8)
    for step in range(n):
        i = numba.uintp(n - 1 - step if backward else step)
        c = numba.uintp(0)
        # Sums taken side by side stay in registers, and hide each other's latency.
        while c + eight <= k:
            left = right = (0.0, 0.0, 0.0, 0.0)
            for e in range(starts[i], stops[i]):
                left = _add(left, data[e], x, indices[e], c)
                right = _add(right, data[e], x, indices[e], c + four)
            for s in left + right:
                y[i, c] = s if b is None else scale[i] * (b[i, c] - s)
                c += one
        if c + four <= k:
            left = (0.0, 0.0, 0.0, 0.0)
            for e in range(starts[i], stops[i]):
                left = _add(left, data[e], x, indices[e], c)
            for s in left:
                y[i, c] = s if b is None else scale[i] * (b[i, c] - s)
                c += one
        while c < k:
            s = t = 0.0
            e, stop = numba.uintp(starts[i]), numba.uintp(stops[i])
            while e + one < stop:
                s += data[e] * x[indices[e], c]
                t += data[e + one] * x[indices[e + one], c]
                e += one + one
            if e < stop:
                s += data[e] * x[indices[e], c]
            s += t
            y[i, c] = s if b is None else scale[i] * (b[i, c] - s)
            c += one


@kernel
def _add(sums: Any, a: float, x: Any, j: Any, c: Any) -> Any:
    """sums + a x[j, c : c + 4]."""
    return (
        sums[0] + a * x[j, c],
        sums[1] + a * x[j, c + numba.uintp(1)],
        sums[2] + a * x[j, c + numba.uintp(2)],
        sums[3] + a * x[j, c + numba.uintp(3)],
    )


@kernel
def scatter(part: Rows, x: Any, y: Any) -> None:
    """y += Aᵀ x."""
    starts, stops, indices, data = part
    for i in range(len(starts)):
        if x.shape[1] == 1:
            s = x[i, 0]
            if s != 0.0:
                for e in range(starts[i], stops[i]):
                    y[indices[e], 0] += data[e] * s
        else:
            for e in range(starts[i], stops[i]):
                a, j = data[e], indices[e]
                for c in range(x.shape[1]):
                    y[j, c] += a * x[i, c]
