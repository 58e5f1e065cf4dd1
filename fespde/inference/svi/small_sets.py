"""A few precise measurements beside very many, such as wells beside a survey.

Each may depend on the whole field, which no sparse factor holds: fitted to them, L shrinks
everywhere and preconditions badly. So they join LLᵀ as an exact term of low rank.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...linalg.low_rank import BLOCK
from ...linalg.parallel import Array, Indices, Operator
from ...linalg.triangular.factor import TriangularFactor
from ...models.likelihood import Likelihood
from ..core.target import Point
from ..gaussian.covariance import FEW_DATA

MOST = 200  # measurements, each of which costs an adjoint solve an iteration


def small_sets(likelihood: Likelihood) -> Indices:
    """Their rows in the data vector."""
    rows = np.zeros(0, dtype=int)
    if len(likelihood.data) > FEW_DATA:
        for part in sorted(likelihood.parts, key=lambda part: part.stop - part.start):
            if len(rows) + part.stop - part.start <= MOST:
                rows = np.r_[rows, part]
    return rows


def covariance_with(rows: Indices, point: Point, L: TriangularFactor) -> Operator:
    """(LLᵀ + JᵀJ)⁻¹ for these rows of J, by Woodbury's identity with W = L⁻¹Jᵀ."""
    if not len(rows):
        return L.covariance
    layout, W = point.target.layout, np.empty((len(point.field), len(rows)))
    for start in range(0, len(rows), BLOCK):
        units = np.arange(len(point.residual))[:, None] == rows[start : start + BLOCK]
        W[:, start : start + BLOCK] = L.solve(point.adjoint(units.astype(float)))
    capacitance = cho_factor(np.eye(len(rows)) + layout.gram(W, W))

    def covariance(loads: Array) -> Array:
        y = L.solve(loads)
        return L.solve_transposed(y - W @ cho_solve(capacitance, layout.gram(W, y)))

    return covariance
