"""Compiled loops over the rows of a sparse matrix, for batches with one vector a column.

Indices are unsigned, or numba would test each for wrap-around.
"""

from typing import Any

import numba

from .compiled import kernel


@kernel
def sweep(part: Any, x: Any, y: Any, b: Any, scale: Any, backward: bool) -> None:
    """y = scale (b − A x) row by row, or y = A x if b is None.

    `part` is (starts, stops, indices, data): row i of A is the entries from starts[i] to stops[i].
    Where y is x, this is a triangular solve or a Gauss-Seidel sweep.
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
def scatter(part: Any, x: Any, y: Any) -> None:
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
