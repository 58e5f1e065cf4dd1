"""The exponential of a symmetric matrix, in UFL."""

import math
from itertools import product
from typing import Any

import ufl
from ufl import acos, cos, exp, ln, sinh, sqrt

# Eigenvalues have no derivative where they meet, so they are held apart. The polynomial that
# matches exp at them is a smooth function of the squares of their gaps, and changes only by these.
_LEAST_SQUARE, _LEAST_SHARE = 1e-16, 1e-12


def matrix_exp(L: Any) -> Any:
    """exp(L) in 2D or 3D, as exp(tr L / d) (a + b D + c D²) for the part D that has no trace."""
    axes = range(d := L.ufl_shape[0])
    D = {(i, j): L[i, j] for i, j in product(axes, axes)}
    D |= {(i, i): sum(L[i, i] - L[j, j] for j in axes if j != i) / d for i in axes}
    square = {(i, j): sum(D[i, k] * D[k, j] for k in axes) for i, j in D}
    p = sum(square[i, i] for i in axes) / 2 + _LEAST_SQUARE
    if d == 2:
        a, b, c = ufl.cosh(sqrt(p)), sinh(sqrt(p)) / sqrt(p), 0.0
    else:
        a, b, c = _parabola(p, sum(square[at] * D[at] for at in D) / 3)
    level = sum(L[i, i] for i in axes) / d

    def along(*ends: int) -> Any:
        """The value along an axis, or along the diagonal between two."""
        value = a + sum(b * D[at] + c * square[at] for at in product(ends, ends)) / len(ends)
        # UFL would ask for a rule of a degree in the hundreds, but takes 2 for any power of e.
        return ufl.as_ufl(math.e) ** (level + ln(value))

    K = {(i, i): along(i) for i in axes}
    for i, j in ((i, j) for i, j in D if i < j):
        K[i, j] = K[j, i] = along(i, j) - (K[i, i] + K[j, j]) / 2
    return ufl.as_matrix([[K[i, j] for j in axes] for i in axes])


def _parabola(p: Any, q: Any) -> tuple[Any, Any, Any]:
    """a, b and c of the one that matches exp at the roots of λ³ = p λ + q."""
    radius = sqrt(p / 3)
    angle = acos((1 - _LEAST_SHARE) * 1.5 * q / (p * radius)) / 3
    high, low = 2 * radius * cos(angle), 2 * radius * cos(angle + 2 * math.pi / 3)
    upper, lower = high + low / 2, -high / 2 - low  # half of each gap to the middle root
    slope = exp(-high / 2) * sinh(lower) / lower
    c = (exp(-low / 2) * sinh(upper) / upper - slope) / (high - low)
    b = slope + c * high
    return exp(low) - low * (b + c * low), b, c
