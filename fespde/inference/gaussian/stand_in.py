"""A sparse factor in the place of a prior whose covariance takes multigrid solves."""

from dataclasses import dataclass, replace
from typing import cast

from ...linalg.parallel import Array
from ...linalg.triangular.factor import TriangularFactor
from ...linalg.triangular.vecchia import vecchia
from ...priors.base.protocol import Prior
from ..core.target import Point
from .covariance import FEW_DATA
from .patterns import build_pattern

DRAWS = 96  # enough to fit one


@dataclass(frozen=True, eq=False)
class _StandIn:
    prior: Prior
    factor: TriangularFactor

    def precision(self, fields: Array) -> Array:
        return self.factor.multiply(self.factor.multiply_transposed(fields))

    def covariance(self, fields: Array) -> Array:
        return self.factor.covariance(fields)

    def __getattr__(self, name: str) -> object:
        return getattr(self.prior, name)


def needs_stand_in(point: Point) -> bool:
    """Whether products with the prior's covariance would be both dear and many."""
    return not point.target.prior.space.suits_direct_solver and len(point.residual) > FEW_DATA


def with_stand_in(point: Point, draws: Array) -> Point:
    """The point under a factor that is fitted to zero-mean draws from its prior."""
    prior = point.target.prior
    pattern = build_pattern(prior.space, "nearest", "maximin", 20)
    stand_in = cast(Prior, _StandIn(prior, vecchia(pattern, draws)))
    return point.under(replace(point.target, prior=stand_in))
