"""Inverses of the data's covariance given the hidden layers, Σ = I + J C Jᵀ."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...errors import SolveError
from ...linalg.direct.cholesky import Analysis, Cholesky
from ...linalg.matrices import owned_rows
from ...linalg.parallel import Array, Operator, scale_rows
from ...priors.base.non_gaussian import TopLayer
from .data import BLOCK, CompressedData, Data, Setting

DENSE_ROWS = 6000
LOW_RANK = 1000


class Inverse(NamedTuple):
    solve: Operator
    log_determinant: float  # of Σ


def is_sparse(data: Data, top: TopLayer) -> bool:
    return data.jacobian is not None and top.precision_matrix() is not None


def is_cheap(data: Data, top: TopLayer) -> bool:
    """Whether `exact` costs no more than a few iterative solves."""
    few = 1200 if isinstance(data, CompressedData) else 100
    return is_sparse(data, top) or len(data.rows) <= few


def exact(setting: Setting, top: TopLayer, analysis: Analysis) -> Inverse:
    return _sparse(setting, top, analysis) or _dense(setting, top)


def approximate(setting: Setting, top: TopLayer, analysis: Analysis) -> Operator:
    """A preconditioner for the next hundred steps.

    Over so many, Σ's own factor repays its cost: one of another smoothness needs several times the
    iterations.
    """
    if len(setting.scale) <= DENSE_ROWS:
        return exact(setting, top, analysis).solve
    inverse = _sparse(setting, top.sparse_relative() or top, analysis)
    return inverse.solve if inverse else _low_rank(setting, top)


def _sparse(setting: Setting, top: TopLayer, analysis: Analysis) -> Inverse | None:
    """By Woodbury's identity, with a factor of Q + JᵀJ."""
    if setting.data.jacobian is None or (Q := top.precision_matrix()) is None:
        return None
    if (log_determinant := top.log_determinant()) is None:
        return None
    factor = Cholesky(top.space.layout, owned_rows(Q) + setting.hessian, analysis)
    Q.destroy()
    return Inverse(
        lambda rows: rows - setting.tangent(factor.solve(setting.adjoint(rows))),
        factor.log_determinant() - log_determinant,
    )


def _dense(setting: Setting, top: TopLayer) -> Inverse:
    covariance = setting.data.covariance(top) / np.outer(setting.scale, setting.scale)
    covariance.flat[:: len(covariance) + 1] += 1
    try:
        factor = linalg.cho_factor(covariance.T, True, True, check_finite=False)
    except linalg.LinAlgError as error:
        raise SolveError("the covariance of the data is not positive definite") from error
    return Inverse(
        lambda rows: linalg.cho_solve(factor, rows, check_finite=False),
        2 * float(np.log(factor[0].diagonal()).sum()),
    )


def _low_rank(setting: Setting, top: TopLayer) -> Operator:
    """Nyström's approximation, which flattens Σ's largest eigenvalues (Frangella, Tropp, Udell)."""
    probes = np.random.default_rng(0).normal(size=(len(setting.scale), LOW_RANK))
    blocks = np.array_split(probes, -(-LOW_RANK // BLOCK), axis=1)
    images = np.hstack([setting.forward(top, setting.backward(top, each)) for each in blocks])
    values, vectors = linalg.eigh(probes.T @ images)
    seen = values > 1e-12 * values[-1]
    U, roots, _ = linalg.svd(images @ (vectors[:, seen] / np.sqrt(values[seen])), False)
    shrink = 1 - (1 + roots[-1:] ** 2) / (1 + roots**2)

    def solve(rows: Array) -> Array:
        return np.asarray(rows - U @ scale_rows(shrink, U.T @ rows))

    return solve
