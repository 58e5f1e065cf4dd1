"""Preconditioned LSQR (Paige, Saunders) for (I + FFᵀ) x = d, as least squares in Z = [Fᵀ; I].

The preconditioner is needed only as a solve, not as a factor (Arridge, Betcke, Harhanen).
"""

import math
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from .parallel import Array, Layout, Operator

LIMIT = 2000


class LeastSquares(NamedTuple):
    """`energy` is 2 dᵀx − xᵀ(I + FFᵀ)x, which rises to dᵀ(I + FFᵀ)⁻¹d as x converges."""

    vector: Array
    energy: float
    iterations: int


def lsqr(
    layout: Layout,
    forward: Operator,
    backward: Operator,
    preconditioner: Operator,
    right: Array,
    tolerance: float,
    start: Array | None = None,
    ceiling: float = math.inf,
) -> LeastSquares:
    """Stop when ‖d − (I + FFᵀ) x‖ ≤ tolerance, or as soon as the energy passes `ceiling`.

    d and x are columns that are whole on every rank. F is `forward`, and takes columns of `layout`.
    """

    def norm(upper: Array, lower: Array) -> float:
        return math.sqrt(layout.dot(upper, upper)[0] + np.vdot(lower, lower))

    x = np.zeros_like(right) if start is None else start.copy()
    upper = np.zeros((layout.size, 1)) if start is None else -backward(start)
    lower = right - x
    beta = norm(upper, lower)
    energy, remainder = float(np.vdot(right, right)) - beta**2, beta
    # A rotation by (c, s) = (−1, 0) makes the first iteration like the others.
    p, w, c, s, rho = np.zeros_like(x), np.zeros_like(x), -1.0, 0.0, 1.0
    for iteration in range(LIMIT):
        if not beta or energy > ceiling:
            return LeastSquares(x, energy, iteration)
        upper, lower = upper / beta, lower / beta
        p = (forward(upper) if iteration or start is not None else 0.0) + lower - beta * p
        if remainder * abs(c) * np.linalg.norm(p) <= tolerance:
            return LeastSquares(x, energy, iteration)
        v = preconditioner(p)
        if not (square := np.vdot(v, p)) > 0:
            break
        alpha = math.sqrt(square)
        v, p = v / alpha, p / alpha
        w, diagonal = v - s * alpha / rho * w, -c * alpha
        upper, lower = backward(v) - alpha * upper, v - alpha * lower
        beta = norm(upper, lower)
        rho = math.hypot(diagonal, beta)
        c, s = diagonal / rho, beta / rho
        x += c * remainder / rho * w
        energy, remainder = energy + (c * remainder) ** 2, s * remainder
    raise SolveError("LSQR did not converge")
