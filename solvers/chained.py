"""Predictions that are made of other predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fespde import Array, Prediction


@dataclass(frozen=True, eq=False)
class Chained:
    """Values whose Jacobian is Σ A J, over `links` of a sparse A and a prediction that has J."""

    values: Array
    links: Sequence[tuple[sparse.csr_array, Prediction]]
    space: Any

    @classmethod
    def of(cls, prediction: Prediction, space: Any) -> Self:
        identity = sparse.eye_array(len(prediction.values), format="csr")
        return cls(prediction.values, [(identity, prediction)], space)

    def __add__(self, other: "Chained") -> "Chained":
        """A prediction that both hold is then still asked only once."""
        links = {id(link[1]): link for link in self.links}
        for A, part in other.links:
            links[id(part)] = (A + links[id(part)][0] if id(part) in links else A), part
        return Chained(self.values + other.values, [*links.values()], self.space)

    def mapped(self, matrix: Any) -> "Chained":
        links = [(sparse.csr_array(matrix @ A), part) for A, part in self.links]
        return Chained(matrix @ self.values, links, self.space)

    def through(self, values: Array, slopes: Array) -> "Chained":
        """A function of each value, from what it gives and its derivative."""
        return Chained(values, self.mapped(sparse.diags_array(slopes)).links, self.space)

    def scaled(self, factors: Array | float) -> "Chained":
        return self.through(factors * self.values, factors * np.ones(len(self.values)))

    def tangent(self, directions: Array) -> Array:
        changes = np.zeros((len(self.values), directions.shape[1]))
        for A, part in self.links:
            changes += A @ part.tangent(directions)
        return changes

    def adjoint(self, weights: Array) -> Array:
        loads = (part.adjoint(np.ascontiguousarray(A.T @ weights)) for A, part in self.links)
        first = next(loads, None)
        if first is None:
            return np.zeros((self.space.layout.size, weights.shape[1]))
        return sum(loads, first)


def placing(rows: ArrayLike, count: int, factors: ArrayLike = 1.0) -> sparse.csr_array:
    """The matrix that adds each entry of a vector, times its factor, to one of `count` rows."""
    rows = np.asarray(rows, int)
    entries = np.broadcast_to(factors, len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_array(entries, (count, len(rows)))
