"""The model of a field that is itself measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import fespde
from fespde import Array

from .sensors import Sensors


class Direct:
    """Each sensor reads the field at its point, as in kriging."""

    linear = True

    def __init__(
        self, space: fespde.FieldSpace, observations: Sequence[fespde.Observations]
    ) -> None:
        self.space, self.observations = space, tuple(observations)
        self._sensors = Sensors(space.mesh, self.observations, {"field": space.function_space})

    def predict(self, field: Array, tolerance: float = 1e-10) -> fespde.Prediction:
        values = self._sensors.read(field=field[:, None])[:, 0]
        if not np.isfinite(values).all():
            raise fespde.SolveError("the field is not finite.")
        return _DirectPrediction(values, self._sensors)


@dataclass(frozen=True)
class _DirectPrediction:
    values: Array
    sensors: Sensors

    def tangent(self, directions: Array) -> Array:
        return self.sensors.read(field=directions)

    def adjoint(self, weights: Array) -> Array:
        return self.sensors.spread("field", weights)
