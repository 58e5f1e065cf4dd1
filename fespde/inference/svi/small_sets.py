"""A few precise measurements beside very many, such as wells beside a survey.

Each may depend on the whole field, which no sparse factor holds: fitted to them, L shrinks
everywhere and preconditions badly. So they join LLᵀ as an exact term of low rank.
"""

import numpy as np
from scipy import sparse

from ...linalg.parallel import Indices, Operator
from ...linalg.triangular.factor import TriangularFactor
from ...models.likelihood import Likelihood
from ..core.linearised import Linearised
from ..core.target import Point
from ..gaussian.covariance import MOST_RANK, in_data_space
from ..gaussian.stand_in import under_factor

MOST = 200  # measurements, each of which costs an adjoint solve an iteration


def small_sets(likelihood: Likelihood) -> Indices:
    """Their rows in the data vector."""
    rows = np.zeros(0, dtype=int)
    if len(likelihood.data) > MOST_RANK and likelihood.is_plain:
        for part in sorted(likelihood.parts, key=lambda part: part.stop - part.start):
            if len(rows) + part.stop - part.start <= MOST:
                rows = np.r_[rows, part]
    return rows


def covariance_with(rows: Indices, point: Point, L: TriangularFactor) -> Operator:
    """(LLᵀ + JᵀJ)⁻¹ for these rows of J."""
    if not len(rows):
        return L.covariance
    choice = sparse.eye_array(len(point.values), format="csr")[rows]
    products = (lambda x: choice @ point.tangent(x)), (lambda y: point.adjoint(choice.T @ y))
    problem = Linearised(under_factor(point.target.prior, L), len(rows), *products)
    return in_data_space(problem).solve
