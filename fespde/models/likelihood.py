"""Independent Gaussian noise on all the measurements, as one data vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.parallel import Array
from .observations import Observations, common_crs


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`learned` holds the current noise of each set that gives none.

    The rows in `ignored` have an infinite noise, and so count for nothing.
    """

    observations: Sequence[Observations]
    learned: Mapping[str, float]
    ignored: Sequence[int] = ()

    @classmethod
    def of(cls, observations: Sequence[Observations]) -> "Likelihood":
        common_crs(observations)
        return cls(observations, dict.fromkeys(cls(observations, {}).unknown_noise, 1.0))

    def updated(self, values: Mapping[str, float]) -> "Likelihood":
        return replace(self, learned={k: values.get(k, old) for k, old in self.learned.items()})

    def with_data(self, data: Array) -> "Likelihood":
        sets = zip(self.observations, self.parts, strict=True)
        return replace(
            self,
            observations=[
                replace(each, values=data[part].reshape(each.values.shape)) for each, part in sets
            ],
        )

    @cached_property
    def parts(self) -> list[slice]:
        """Where each set lies in the data vector."""
        ends = np.cumsum([each.size for each in self.observations])
        return [slice(end - o.size, end) for o, end in zip(self.observations, ends, strict=True)]

    @cached_property
    def unknown_noise(self) -> dict[str, slice]:
        """The name of each noise level that is learned, and the data that it applies to."""
        sets = [i for i, each in enumerate(self.observations) if each.noise is None]
        names = [f"noise of {self.observations[i].name}" for i in sets]
        if len(set(names)) < len(names):
            names = [f"noise of set {i + 1}" for i in sets]
        return dict(
            zip(["noise"] if len(sets) == 1 else names, (self.parts[i] for i in sets), strict=True)
        )

    @cached_property
    def data(self) -> Array:
        return np.concatenate([[], *(each.values.ravel() for each in self.observations)])

    @cached_property
    def noise(self) -> Array:
        noise = np.empty_like(self.data)
        for each, part in zip(self.observations, self.parts, strict=True):
            if each.noise is not None:
                # Transposed, so that one noise a point reaches all of the point's components.
                noise[part].reshape(each.values.shape).T[...] = np.transpose(each.noise)
        for name, part in self.unknown_noise.items():
            noise[part] = self.learned[name]
        noise[list(self.ignored)] = np.inf
        return noise

    def residual(self, predicted: Array) -> Array:
        """Measured less predicted, in standard deviations."""
        return (self.data - predicted) / self.noise

    def cost(self, predicted: Array) -> float:
        """The negative log likelihood, but for the term that only the noise's values change."""
        return float(np.sum(self.residual(predicted) ** 2)) / 2

    def slope(self, predicted: Array) -> Array:
        """The derivative of `cost`."""
        return -self.residual(predicted) / self.noise

    def fitted(self, predicted: Array) -> "Likelihood":
        """With each learned noise set to the root mean square of its set's residuals (columns)."""
        squares = (self.data - predicted.T).T ** 2
        parts = self.unknown_noise.items()
        return self.updated({name: float(np.sqrt(squares[part].mean())) for name, part in parts})
