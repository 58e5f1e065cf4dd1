"""A closed body with electrodes of finite size on its boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import FunctionSpace, dot, dx, grad
from numpy.typing import ArrayLike

import fespde
from fespde import Array, InputError

from ...chained import Chained
from ..defaults import MAIN, RESISTANCE
from ..geometry import ROLES
from ..ground import entries
from .electrodes import centres_and_sizes, contact_terms
from .patterns import COLUMNS, VOLTAGE, Patterns, counted
from .reference import matched, uniform, uniform_fit


class Body:
    """The model of sets of "voltage" and "resistance". Electrode k is the terminal k − 1.

    unknown: what a term calls the resistivity.
    """

    linear = False

    def __init__(
        self,
        space: Any,
        observations: Sequence[fespde.Observations],
        unknown: str,
        keys: "Keys",
    ) -> None:
        if not observations:
            raise InputError(f"give some readings of {VOLTAGE} or {RESISTANCE}.")
        self.space, self.observations, self._keys = space, observations, keys
        self._unknown = unknown
        mesh, self._reference = space.mesh, keys.reference
        if keys.thickness is not None and not (mesh.dimension == 2 and keys.thickness > 0):
            raise InputError("thickness is positive, and needs a 2D mesh.")
        self._V = FunctionSpace(mesh.domain, "CG", keys.degree)
        self._terms = [
            fespde.Term(lambda u, v: dot(grad(u), grad(v)) * dx, {unknown: -1.0}),
            *contact_terms(space, keys.boundaries, keys.contact),
        ]
        self.centres, self._sizes = centres_and_sizes(mesh, keys.boundaries)
        self._survey, self._offsets = self._survey_of(observations), np.zeros(1)
        if self._reference is not None:
            self._offsets = self._unexplained(self._reference)

    def _survey_of(self, sets: Sequence[fespde.Observations]) -> fespde.Survey:
        starts = np.cumsum([0, *(each.size for each in sets)])
        parts = [
            (start + rows, *rest)
            for start, (rows, *rest) in zip(starts, map(self._entries, sets), strict=False)
        ]
        rows, sources, receivers, weights = map(np.concatenate, zip(*parts, strict=True))
        readings = rows, sources, receivers, weights[:, None] / (self._keys.thickness or 1.0)
        return fespde.Survey(self.space, sets, self._V, self._terms, [], readings)

    def _entries(self, data: fespde.Observations) -> Sequence[Any]:
        keys = self._keys
        if data.quantity == VOLTAGE:
            return Patterns.checked(keys.currents, keys.patterns, len(self.centres)).entries(data)
        if data.quantity != RESISTANCE:
            raise InputError(f"{data.name}: finite electrodes read a {VOLTAGE} or a {RESISTANCE}.")
        # Unlike a point, a finite electrode may carry the current and be read too.
        quads = np.column_stack([counted(data, name, len(self.centres)) for name in ROLES])
        if np.any(quads[:, ::2] == quads[:, 1::2]):
            raise InputError(f"{data.name}: in each reading, a differs from b, and m from n.")
        return entries(quads)

    @cached_property
    def _calibration(self) -> fespde.Survey:
        """The model of the readings to which a uniform body is fitted."""
        return self._survey if self._reference is None else self._survey_of([self._reference])

    @cached_property
    def background(self) -> dict[str, float]:
        """The logs of the uniform values that fit the reference best, or else the readings."""
        return uniform_fit(self._calibration, float(np.median(self._sizes)))

    @property
    def first_guess(self) -> dict[str, float]:
        try:
            logs = self.background
        except InputError:  # readings that are only planned
            return {}
        return {self._unknown if name == MAIN else name: value for name, value in logs.items()}

    def _unexplained(self, reference: fespde.Observations) -> Array:
        """For each reading, what the uniform body misses of the reference's."""
        modelled = self._calibration.predict(uniform(self.space, self.background)).values
        misses = reference.values - modelled
        columns = COLUMNS if reference.quantity == VOLTAGE else ROLES
        rows = [own for each in self.observations for own in matched(each, reference, columns)]
        return np.array([misses[own].mean() for own in rows])

    def factors(self, data: fespde.Observations) -> Array:
        """The background's resistivity over its readings."""
        readings = self._survey_of([data]).predict(uniform(self.space, self.background)).values
        with np.errstate(divide="ignore"):
            return np.asarray(np.exp(self.background[MAIN]) / readings)

    def predict(self, field: Array, tolerance: float = 1e-10) -> fespde.Prediction:
        found = self._survey.predict(field, tolerance)
        if self._reference is None:
            return found
        return Chained.of(found, self.space) + Chained(self._offsets, [], self.space)


@dataclass(frozen=True, eq=False)
class Keys:
    """Those of `Resistivity`."""

    boundaries: Sequence[str]
    contact: ArrayLike | None
    currents: Any
    patterns: Any
    reference: Any
    thickness: float | None
    degree: int
