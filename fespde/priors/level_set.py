"""Fields of a few phases, cut from a smooth one (Afkham, Soto, Karamehmedović, Roininen)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import expit, ndtri

from ..errors import InputError
from ..fem.space import FieldSpace
from ..linalg.parallel import Array, scale_rows
from .base.fields import Given, as_field
from .base.non_gaussian import NonCentred, Transformed, latent_of, transformed
from .base.protocol import Hyperparameter, Latent, Prior
from .spde.spde import require_positive


class LevelSet:
    """x = v₁ + Σ (vᵢ₊₁ − vᵢ) / (1 + exp(−k (φ − tᵢ))), where φ has the prior `base`.

    φ has no units: a std or mean that `base` leaves out is held at 1 or 0, and not learned.

    values: v, the field in each phase, in the order of rising φ. Numbers or fields.
    thresholds: t, rising, one fewer than the values. By default they give the phases equal shares.
    sharpness: k. An interface is where φ is within about 2/k of a threshold.
    """

    preferred_methods = ("svi", "laplace")  # the mode is far less sharp than the samples

    def __init__(
        self,
        base: Prior | NonCentred,
        values: Sequence[Given] = (0.0, 1.0),
        *,
        thresholds: Sequence[float] | None = None,
        sharpness: float = 10.0,
    ) -> None:
        if not isinstance(space := getattr(base, "space", None), FieldSpace):
            raise InputError("a level set cuts another prior, as in LevelSet(Matern(space), ...).")
        if not isinstance(values, Sequence | np.ndarray) or (count := len(values)) < 2:
            raise InputError("a level set needs the values of two phases or more, as in [0, 1].")
        require_positive(sharpness=sharpness)
        equal_shares = ndtri(np.arange(1, count) / count)
        cuts = np.atleast_1d(equal_shares if thresholds is None else thresholds).astype(float)
        if cuts.shape != (count - 1,) or not (np.isfinite(cuts).all() and all(np.diff(cuts) > 0)):
            raise InputError(
                f"{count} phases need {count - 1} threshold{'s' * (count > 2)}, finite and in"
                f" rising order, not {cuts.tolist()}."
            )
        self.base, self.thresholds, self.sharpness = base, cuts, sharpness
        self.space = space
        self.values = np.array([space.interpolate(as_field(space, "values", v)) for v in values])
        latent = latent_of(base)
        self.latent = cast(Latent, _Unitless(latent)) if latent.learned else latent

    def transform(self, latent: Array) -> "Phases":
        return Phases(self, transformed(self.base, latent))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.cut(self.base.sample(rng, count))

    def cut(self, levels: Array) -> Array:
        """The fields of a batch of φ."""
        field = self.values[0][:, None]
        for jump, threshold in zip(np.diff(self.values, axis=0), self.thresholds, strict=True):
            field = field + jump[:, None] * expit(self.sharpness * (levels - threshold))
        return np.asarray(field)


@dataclass(frozen=True, eq=False)
class Phases:
    """The field at the level-set function `inner`."""

    prior: LevelSet
    inner: Transformed

    @cached_property
    def values(self) -> Array:
        return self.prior.cut(self.inner.values[:, None])[:, 0]

    @cached_property
    def _slope(self) -> Array:
        prior = self.prior
        z = prior.sharpness * (self.inner.values - prior.thresholds[:, None])
        slopes = np.diff(prior.values, axis=0) * expit(z) * expit(-z)
        return np.asarray(prior.sharpness * slopes.sum(axis=0))

    def tangent(self, directions: Array) -> Array:
        return scale_rows(self._slope, self.inner.tangent(directions))

    def adjoint(self, loads: Array) -> Array:
        return self.inner.adjoint(np.ascontiguousarray(scale_rows(self._slope, loads)))

    @property
    def fields(self) -> Mapping[str, Array]:
        return self._fields(self.inner.values[:, None])

    def either_side(self, directions: Array) -> tuple[Array, Mapping[str, Array]]:
        changes = self.inner.tangent(directions)
        levels = self.inner.values[:, None] + np.hstack([changes, -changes])
        return self.prior.cut(levels), self._fields(levels)

    def _fields(self, levels: Array) -> dict[str, Array]:
        phases = np.digitize(levels, self.prior.thresholds)
        shares = {
            f"probability of phase {i + 1}": np.mean(phases == i, axis=1)
            for i in range(len(self.prior.values))
        }
        return {**self.inner.fields, "level-set function": levels.mean(axis=1), **shares}


@dataclass(frozen=True, eq=False)
class _Unitless:
    """A Gaussian that learns only its shape.

    The data see where φ crosses the thresholds. Its std would only trade against the sharpness.
    """

    prior: Latent

    @property
    def learned(self) -> Mapping[str, Hyperparameter]:
        return {name: h for name, h in self.prior.learned.items() if h.role == "shape"}

    def updated(self, values: Mapping[str, float]) -> "_Unitless":
        return _Unitless(self.prior.updated({k: values[k] for k in self.learned if k in values}))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.prior, name)
