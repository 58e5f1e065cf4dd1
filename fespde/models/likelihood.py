"""The cost of all the measurements, as one data vector."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import SolveError
from ..fem.unknowns import field_quantities
from ..linalg.block_diagonal import BlockDiagonal
from ..linalg.parallel import Array
from .noise_law import NoiseLaw, log_normaliser
from .observations import Observations, common_crs
from .protocol import Model

_KNEE = 0.1  # the share of a reading below which `by_ratio` is no longer a logarithm


class Misfit(NamedTuple):
    """The cost of some errors e, and its quadratic model ½‖residual + W δe‖², with W `weights`.

    Under independent normal noise, the residual is e / std and W is 1 / std.
    """

    cost: float
    residual: Array
    weights: BlockDiagonal


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`learned` holds the current values of what the sets' noises leave out.

    The rows in `ignored` count for nothing, and `bias` is added to every prediction. A `cautious`
    curvature is for taking steps, and not for error bars.
    """

    laws: Sequence[NoiseLaw]
    learned: Mapping[str, float]
    ignored: Sequence[int] = ()
    bias: Array | float = 0.0
    cautious: bool = False

    @classmethod
    def of(cls, sets: Sequence[Observations], fields: Collection[str] = ("field",)) -> "Likelihood":
        """`fields` are the quantities that are unknown fields themselves."""
        common_crs(sets)
        return cls._starting([NoiseLaw(each, each.quantity in fields) for each in sets])

    @classmethod
    def _starting(cls, laws: Sequence[NoiseLaw]) -> "Likelihood":
        return cls(laws, {name: 1.0 for own in cls(laws, {}).names for name in own.values()})

    def with_heavy_tails(self, sets: Collection[int]) -> "Likelihood":
        laws = [
            NoiseLaw(
                replace(law.observations, errors=replace(law.errors, tails="learn")),
                not law.logs_prediction,
            )
            if i in sets
            else law
            for i, law in enumerate(self.laws)
        ]
        return self._starting(laws)

    def updated(self, values: Mapping[str, float]) -> "Likelihood":
        learned = {name: values.get(name, old) for name, old in self.learned.items()}
        return self if learned == self.learned else replace(self, learned=learned)

    @property
    def observations(self) -> list[Observations]:
        return [law.observations for law in self.laws]

    @cached_property
    def parts(self) -> list[slice]:
        """Where each set lies in the data vector."""
        ends = np.cumsum([each.size for each in self.observations])
        return [slice(end - o.size, end) for o, end in zip(self.observations, ends, strict=True)]

    @cached_property
    def names(self) -> list[dict[str, str]]:
        """For each set, what it leaves out, and the name under which that is learned."""
        names = [dict[str, str]() for _ in self.laws]
        for kind in dict.fromkeys(kind for law in self.laws for kind in law.left_out):
            sets = {i: law.name for i, law in enumerate(self.laws) if kind in law.left_out}
            for i, name in sets.items():
                label = name if len(set(sets.values())) == len(sets) else f"set {i + 1}"
                names[i][kind] = kind if len(sets) == 1 else f"{kind} of {label}"
        return names

    @cached_property
    def values(self) -> list[dict[str, float]]:
        """Each set's own learned values."""
        return [{kind: self.learned[name] for kind, name in own.items()} for own in self.names]

    @cached_property
    def unknown_noise(self) -> dict[str, slice]:
        """The name of each std that is learned, and the data that it applies to."""
        pairs = zip(self.names, self.parts, strict=True)
        return {own["noise"]: part for own, part in pairs if "noise" in own}

    @cached_property
    def is_gaussian(self) -> bool:
        return all(law.is_gaussian for law in self.laws)

    @property
    def is_heavy(self) -> bool:
        return any(law.errors.is_heavy for law in self.laws)

    @property
    def is_plain(self) -> bool:
        """Whether errors are independent and normal, and at most each set's std is learned."""
        return self.is_gaussian and not any(
            law.errors.is_correlated or (law.errors.relative and law.left_out) for law in self.laws
        )

    @cached_property
    def data(self) -> Array:
        """The readings, or their logarithms."""
        return np.concatenate([[], *(law.data for law in self.laws)])

    @cached_property
    def noise(self) -> Array:
        """The std of each reading's own error."""
        noise = np.concatenate([[], *map(NoiseLaw.std, self.laws, self.values)])
        noise[list(self.ignored)] = np.inf
        return noise

    @cached_property
    def whitener(self) -> BlockDiagonal:
        """What makes the errors independent, of unit scale."""
        sets = zip(self.laws, self.values, self.parts, strict=True)
        blocks = [(at.start + i, B) for law, own, at in sets for i, B in law.whiteners(own)]
        return BlockDiagonal(1 / self.noise, blocks)

    @cached_property
    def _logged(self) -> NDArray[np.bool_]:
        return np.repeat(
            [law.logs_prediction for law in self.laws], [len(law.data) for law in self.laws]
        )

    @cached_property
    def _by_ratio(self) -> NDArray[np.bool_]:
        wanted = [law.errors.by_ratio for law in self.laws]
        rows = np.repeat(np.array(wanted, bool), [len(law.data) for law in self.laws])
        return np.asarray(rows & (self.data != 0))

    def errors(self, predicted: Array) -> Array:
        """Measured less predicted."""
        predicted = predicted + self.bias
        if (rows := self._by_ratio).any():
            logs = np.arcsinh(predicted[rows] / self.data[rows] / _KNEE) - np.arcsinh(1 / _KNEE)
            predicted[rows] = self.data[rows] * (1 + np.hypot(1, _KNEE) * logs)
        if self._logged.any():
            if np.any(predicted[self._logged] <= 0):
                raise SolveError("the model predicts a value that is not positive, for a logarithm")
            predicted[self._logged] = np.log(predicted[self._logged])
        return np.asarray(self.data - predicted)

    def gains(self, predicted: Array) -> Array:
        """How fast each error falls as its prediction grows."""
        predicted, rows = predicted + self.bias, self._by_ratio
        gains = 1 / np.where(self._logged, predicted, 1.0)
        gains[rows] = np.hypot(1, _KNEE) / np.hypot(predicted[rows] / self.data[rows], _KNEE)
        return gains

    def misfit(self, errors: Array) -> Misfit:
        z = self.whitener @ errors
        if self.is_gaussian:
            return Misfit(float(z @ z) / 2, z, self.whitener)
        sets = zip(self.laws, self.values, self.parts, strict=True)
        terms = [law.terms(z[part], law.tails(own), self.cautious) for law, own, part in sets]
        cost, slope, curvature = map(np.concatenate, zip(*terms, strict=True))
        root = np.sqrt(curvature)
        return Misfit(float(cost.sum()), slope / root, self.whitener.scaled(root, np.ones_like(z)))

    @cached_property
    def normaliser(self) -> float:
        """The part of the negative log likelihood that only the noise's values change."""
        scales, result = self.whitener.diagonal.copy(), 0.0
        for rows, block in self.whitener.blocks:
            scales[rows] = block.diagonal()
        for law, own, part in zip(self.laws, self.values, self.parts, strict=True):
            logs = np.log(scales[part][law.bounds == 0])
            result += len(logs) * log_normaliser(law.tails(own)) - logs.sum()
        return float(result)

    def cost(self, predicted: Array) -> float:
        """The rest of it, which is infinite where the predictions are impossible."""
        try:
            return (
                self.misfit(self.errors(predicted)).cost if np.isfinite(predicted).all() else np.inf
            )
        except SolveError:
            return np.inf

    def residual(self, predicted: Array) -> Array:
        """Measured less predicted, in stds. A reading that is discounted has a small one."""
        return self.misfit(self.errors(predicted)).residual

    def slope(self, predicted: Array) -> Array:
        """The derivative of `cost`."""
        _, residual, weights = self.misfit(self.errors(predicted))
        return -self.gains(predicted) * (weights.T @ residual)

    def fitted(self, predicted: Array) -> "Likelihood":
        """With values under which all the errors of these predictions (columns) are noise."""
        errors = np.apply_along_axis(self.errors, 0, predicted)
        sets = zip(self.laws, self.names, self.parts, strict=True)
        return self.updated(
            {own[k]: v for law, own, at in sets if own for k, v in law.guesses(errors[at]).items()}
        )


def likelihood_of(model: Model) -> Likelihood:
    return Likelihood.of(model.observations, field_quantities(model.space))
