"""A model written in plain NumPy, with its own gradient."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..errors import InputError, SolveError
from ..fem.space import FieldSpace
from ..linalg.parallel import Array, on_root
from .observations import Observations
from .protocol import Prediction

# Up to this many data, the rows of J are worth one call of the adjoint each.
_FEW_DATA = 200


class NumPyModel:
    """Functions of the whole field, whose entries lie at `NumPyModel.points(space)`.

    predict(field): the data, one set of observations after another.
    adjoint(field, weights): Jᵀ weights, the gradient of weights · predict(field).
    tangent(field, direction): J direction. Left out, it comes from the adjoint or by differences.
    jacobian(field): J as a dense or sparse matrix, in place of both.

    The functions run on rank 0, and take one vector at a time.
    """

    def __init__(
        self,
        space: FieldSpace,
        observations: Sequence[Observations],
        predict: Callable[[Array], Array],
        adjoint: Callable[[Array, Array], Array] | None = None,
        *,
        tangent: Callable[[Array, Array], Array] | None = None,
        jacobian: Callable[[Array], Any] | None = None,
        linear: bool = False,
    ) -> None:
        if adjoint is None and jacobian is None:
            raise InputError("a NumPy model needs its derivative: give `adjoint` or `jacobian`.")
        self.space, self.observations, self.linear = space, tuple(observations), linear
        self._predict, self._adjoint = predict, adjoint
        self._tangent, self._jacobian = tangent, jacobian
        self._size = sum(each.size for each in self.observations)

    @staticmethod
    def points(space: FieldSpace) -> Array:
        """The coordinates of all nodes, in an order that is the same on any number of ranks."""
        return _whole(space, space.points)

    def predict(self, field: Array, tolerance: float = 1e-10) -> Prediction:
        return _Linearisation(self, _whole(self.space, field))


class _Linearisation:
    def __init__(self, model: NumPyModel, field: Array) -> None:
        self._model, self._field, self._comm = model, field, model.space.comm
        self.values = on_root(self._comm, lambda: self._values(field))

    def tangent(self, directions: Array) -> Array:
        whole = _whole(self._model.space, directions)
        return on_root(self._comm, lambda: self._tangents(whole))

    def adjoint(self, weights: Array) -> Array:
        return on_root(self._comm, lambda: self._adjoints(weights))[self._model.space.numbering]

    def _values(self, field: Array) -> Array:
        return _checked("predict", self._model._predict(field.copy()), self._model._size)

    @cached_property
    def _matrix(self) -> Any:
        model, shape = self._model, (self._model._size, len(self._field))
        if model._jacobian is None:
            return self._adjoints(np.eye(model._size)).T
        matrix = aslinearoperator(model._jacobian(self._field.copy()))
        if matrix.shape != shape:
            raise InputError(f"the model's `jacobian` has shape {matrix.shape}, not {shape}.")
        return matrix

    def _columns(self, name: str, product: Callable[..., Array], batch: Array, size: int) -> Array:
        columns = [_checked(name, product(self._field.copy(), c.copy()), size) for c in batch.T]
        return np.column_stack(columns)

    def _adjoints(self, weights: Array) -> Array:
        if self._model._adjoint is None:
            return np.asarray(self._matrix.T @ weights)
        return self._columns("adjoint", self._model._adjoint, weights, len(self._field))

    def _tangents(self, directions: Array) -> Array:
        model = self._model
        if model._tangent is None and (model._jacobian or model._size <= _FEW_DATA):
            return np.asarray(self._matrix @ directions)
        return self._columns("tangent", model._tangent or self._difference, directions, model._size)

    def _difference(self, x: Array, d: Array) -> Array:
        # Central differences balance their error against round-off at the cube root of epsilon.
        share = 1.0 if self._model.linear else np.finfo(float).eps ** (1 / 3)
        h = share * (np.abs(x).max() or 1.0) / (np.abs(d).max() or 1.0)
        return np.asarray((self._values(x + h * d) - self._values(x - h * d)) / (2 * h))


def _whole(space: FieldSpace, owned: Array) -> Array:
    whole = np.empty((space.unknowns, *owned.shape[1:]))
    whole[space.layout.gather(space.numbering)] = space.layout.gather(owned)
    return whole


def _checked(name: str, result: Any, size: int) -> Array:
    vector = np.array(result, dtype=float).ravel()
    if vector.size != size:
        raise InputError(f"the model's `{name}` must return {size} numbers, not {vector.size}.")
    if not np.isfinite(vector).all():
        raise SolveError(f"the model's `{name}` is not finite at this field.")
    return vector
