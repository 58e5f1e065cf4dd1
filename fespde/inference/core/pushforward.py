"""A model as a function of a prior's latent vector, and the way back from there to the field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ...linalg.parallel import Array
from ...models.observations import Observations
from ...models.protocol import Model, Prediction
from ...priors.base.non_gaussian import NonCentred, Transformed, is_linear, left_out
from ...priors.base.protocol import Hyperparameter, Latent, Space
from .target import Point, Target


@dataclass(frozen=True, eq=False)
class Composed:
    """F(T(w)), for the `model` F and the `prior`'s transform T."""

    prior: NonCentred
    model: Model

    @property
    def space(self) -> Space:
        return self.prior.latent.space

    @property
    def observations(self) -> Sequence[Observations]:
        return self.model.observations

    @property
    def linear(self) -> bool:
        return self.model.linear and is_linear(self.prior)

    def predict(self, field: Array, tolerance: float = 1e-10) -> "_Chain":
        inner = self.prior.transform(field)
        return _Chain(inner, self.model.predict(np.ascontiguousarray(inner.values), tolerance))


@dataclass(frozen=True, eq=False)
class _Chain:
    inner: Transformed
    outer: Prediction

    @property
    def values(self) -> Array:
        return self.outer.values

    def tangent(self, directions: Array) -> Array:
        return self.outer.tangent(np.ascontiguousarray(self.inner.tangent(directions)))

    def adjoint(self, weights: Array) -> Array:
        return np.ascontiguousarray(self.inner.adjoint(self.outer.adjoint(weights)))


def composed(target: Target) -> Composed | None:
    """The target's model, if its unknown is a latent vector."""
    model = target.evaluator.model
    return model if isinstance(model, Composed) else None


def has_curved_prior(target: Target) -> bool:
    return (model := composed(target)) is not None and not is_linear(model.prior)


def field_space(target: Target) -> Space:
    return model.prior.space if (model := composed(target)) else target.prior.space


def pushed(target: Target, batch: Array) -> tuple[Array, dict[str, Array]]:
    """The fields of a batch of the target's unknowns, and the means of the prior's other fields."""
    if (model := composed(target)) is None:
        return batch, {}

    def push(mine: Array) -> tuple[Array, dict[str, Array]]:
        values, sums = [], dict[str, Array]()
        for latent in mine.T:
            at = model.prior.transform(np.ascontiguousarray(latent))
            values.append(at.values)
            sums = {name: sums.get(name, 0.0) + x for name, x in at.fields.items()}
        return np.column_stack(values), sums

    values, sums = zip(*target.evaluator.share(push, batch, 0), strict=True)
    return np.hstack(values), {k: sum(each[k] for each in sums) / batch.shape[1] for k in sums[0]}


def field_target(target: Target) -> Target:
    """The target as a function of the field, as far as checks and results need one."""
    if (model := composed(target)) is None:
        return target
    law = cast(Latent, _Law(model.prior, target.prior))
    evaluator = replace(target.evaluator, model=model.model)
    return replace(target, prior=law, evaluator=evaluator, held=())


def mean_prediction(target: Target, mean: Array, fields: Array) -> Point:
    """The point at the `mean` of a batch of fields, but with the mean of their predictions.

    The mean of sharp fields is a blurred one, which need not fit the data as each of them does.
    """
    point = target.at(mean)
    linear = target.evaluator.model.linear
    return point if linear else replace(point, values=target.predictions(fields).mean(axis=1))


@dataclass(frozen=True, eq=False)
class _Law:
    """A non-centred prior with the values that were learned: it has draws, but no precision."""

    prior: NonCentred
    latent: Latent

    @property
    def space(self) -> Space:
        return self.prior.space

    @cached_property
    def mean(self) -> Array:
        return self.prior.transform(self.latent.mean).values

    @property
    def learned(self) -> Mapping[str, Hyperparameter]:
        return {**left_out(self.prior), **self.latent.learned}

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = self.latent.sample(rng, count).T
        return np.column_stack([self.prior.transform(w.copy()).values for w in draws])

    def variance(self) -> None:
        return None

    def precision(self, fields: Array) -> Array:
        return np.zeros_like(fields)
