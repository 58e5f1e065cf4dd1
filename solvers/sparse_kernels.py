"""Compiled loops over the rows of a sparse matrix, for batches with one vector a column.

Indices are unsigned, or numba would test each for wrap-around.
"""

from typing import Any

import numba

kernel: Any = numba.njit(cache=True, fastmath={"contract", "nsz"}, error_model="numpy")


@kernel
def sweep(part: Any, x: Any, y: Any, b: Any, scale: Any, backward: bool) -> None:
    """y = scale (b − A x) row by row, or y = A x if b is None.

    `part` is (starts, stops, indices, data): row i of A is the entries from starts[i] to stops[i].
    Where y is x, this is a triangular solve or a Gauss-Seidel sweep.
    """
    starts, stops, indices, data = part
    n, k = len(starts), numba.uintp(x.shape[1])
    one, two, three, four = numba.uintp(1), numba.uintp(2), numba.uintp(3), numba.uintp(4)
    for step in range(n):
        i = numba.uintp(n - 1 - step if backward else step)
        c = numba.uintp(0)
        while c + four <= k:  # four sums at once stay in registers and hide each other's latency
            s0 = s1 = s2 = s3 = 0.0
            for e in range(starts[i], stops[i]):
                a, j = data[e], indices[e]
                s0 += a * x[j, c]
                s1 += a * x[j, c + one]
                s2 += a * x[j, c + two]
                s3 += a * x[j, c + three]
            for s in (s0, s1, s2, s3):
                y[i, c] = s if b is None else scale[i] * (b[i, c] - s)
                c += one
        while c < k:
            s = 0.0
            for e in range(starts[i], stops[i]):
                s += data[e] * x[indices[e], c]
            y[i, c] = s if b is None else scale[i] * (b[i, c] - s)
            c += one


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
