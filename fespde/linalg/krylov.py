"""Conjugate gradients on several right-hand sides at once, so that operators see whole batches."""

from dataclasses import dataclass

import numpy as np

from .parallel import Array, Layout, Operator


@dataclass(frozen=True)
class Solution:
    vectors: Array
    iterations: int
    converged: bool


def conjugate_gradients(
    layout: Layout,
    operator: Operator,
    preconditioner: Operator,
    right: Array,
    limit: int,
    relative: float = 0.0,
    absolute: float = 0.0,
) -> Solution:
    """Solve from zero until every residual, in the preconditioner's norm, meets a tolerance."""
    x, r = np.zeros_like(right), right.copy()
    p = preconditioner(r)
    rho = layout.dot(r, p)
    goal = np.maximum(relative**2 * rho, absolute**2)
    for iteration in range(limit + 1):
        if (converged := bool(np.all(rho <= goal))) or iteration == limit:
            break
        q = operator(p)
        alpha = ratio(rho, layout.dot(p, q))
        x += alpha * p
        r -= alpha * q
        z = preconditioner(r)
        rho, previous = layout.dot(r, z), rho
        p = z + ratio(rho, previous) * p
    return Solution(x, iteration, converged)


def ratio(a: Array, b: Array) -> Array:
    """a / b, but 0 for a column that is zero or already solved exactly."""
    return np.asarray(np.divide(a, b, out=0 * a, where=b != 0))
