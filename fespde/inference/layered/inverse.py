"""The data's covariance given the hidden layers, I + J C Jᵀ, in the forms that chains need."""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.direct.cholesky import Analysis
from ...linalg.matrices import owned_rows
from ...linalg.parallel import Operator, scale_rows
from ...priors.base.non_gaussian import TopLayer
from ..gaussian.covariance import DataSpace, Form, SparseCovariance, cheapest, low_rank
from .data import Data, Setting


class Inverse(NamedTuple):
    solve: Operator
    log_determinant: float


def form_of(data: Data, top: TopLayer, iterative: float = math.inf) -> Form:
    factorable = data.jacobian is not None and top.precision_matrix() is not None
    return cheapest(len(data.rows), top.space, iterative, factorable, copies=0)


def exact(setting: Setting, top: TopLayer, form: Form, analysis: Analysis) -> Inverse:
    if form == "sparse" and (Q := top.precision_matrix()):
        covariance = SparseCovariance(setting.linearised(top), owned_rows(Q), analysis)
        Q.destroy()
        return Inverse(covariance.solve_data, covariance.log_determinant() or 0.0)
    dense = DataSpace(setting.data.covariance(top) / np.outer(setting.scale, setting.scale))
    return Inverse(dense.solve_data, dense.log_determinant())


def approximate(setting: Setting, top: TopLayer, analysis: Analysis) -> Operator:
    """A preconditioner for the next hundred steps.

    Over so many, an exact form repays its cost: one of another smoothness needs several times the
    iterations. Failing both, the largest eigenvalues are flattened.
    """
    for layer in (top, top.sparse_relative() or top):
        if (form := form_of(setting.data, layer)) != "iterative":
            return exact(setting, layer, form, analysis).solve
    update = low_rank(setting.linearised(top), np.random.default_rng(0))
    U, shrink = update.data_vectors, 1 - (1 + update.eigenvalues[-1]) / (1 + update.eigenvalues)
    return lambda rows: rows - U @ scale_rows(shrink, U.T @ rows)
