"""What the priors that solve an SPDE share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np

from ...errors import InputError, unknown_name
from ...fem.space import FieldSpace
from ...linalg.parallel import Array
from ..base.fields import Given, as_field
from ..base.protocol import Hyperparameter
from .operator import ConsistentMass, LumpedMass

MassName = Literal["lumped", "consistent"]


def mass_matrix(
    space: FieldSpace, name: MassName, kappa2: float | Array
) -> LumpedMass | ConsistentMass:
    if name not in ("lumped", "consistent"):
        raise InputError(unknown_name("mass", name, ["lumped", "consistent"]))
    return (LumpedMass if name == "lumped" else ConsistentMass)(space, kappa2)


def require_positive(**values: object) -> None:
    for name, value in values.items():
        numbers = np.asarray(1.0 if value is None else value)
        if numbers.dtype.kind not in "iuf" or not np.all(np.isfinite(numbers) & (numbers > 0)):
            raise InputError(f"the prior's {name} must be a positive number, not {value}.")


class SPDEPrior(ABC):
    """The mean, the learned values and the log density."""

    def __init__(
        self, space: FieldSpace, mean: Given | None, learned: Mapping[str, Hyperparameter]
    ) -> None:
        self.space = space
        self.mean = space.interpolate(0.0 if mean is None else as_field(space, "mean", mean))
        level = {"mean": Hyperparameter(0.0, "level")} if mean is None else {}
        self.learned = {**learned, **level}

    def updated(self, values: Mapping[str, float]) -> Self:
        """The same prior with other guesses for those of `values` that it learns."""
        new = copy.copy(self)
        new.learned = {
            name: replace(old, value=values.get(name, old.value))
            for name, old in self.learned.items()
        }
        if "mean" in new.learned:
            new.mean = self.space.interpolate(new.learned["mean"].value)
        return new

    def _value(self, name: str, given: float | None) -> float:
        return self.learned[name].value if given is None else given

    @abstractmethod
    def precision(self, fields: Array) -> Array:
        """Q times a batch."""

    def gradient(self, field: Array) -> Array:
        """The gradient of the log density, −Q (x − mean)."""
        return -self.precision((field - self.mean)[:, None])[:, 0]

    def log_density(self, field: Array) -> float:
        """−½ (x − mean)ᵀ Q (x − mean): the log density less its value at the mean."""
        return float(self.space.layout.dot(field - self.mean, self.gradient(field))) / 2
