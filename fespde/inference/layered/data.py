"""A linear model's data, as the top layer of a layered prior meets them.

J is the Jacobian over the first guess of the noise, and R colours the top layer's white noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import linalg, sparse

from ...linalg.parallel import Array, Layout, scale_rows
from ...priors.base.non_gaussian import Basis, Expansion, Layered, TopLayer
from ..core.linearised import Linearised, by_blocks
from ..core.target import Target

ROOT_ENTRIES = 5e7


class Data:
    """One row a datum. `rows` names, for each row, a datum that has the same noise level."""

    def __init__(self, target: Target) -> None:
        self.target, self.layout = target, target.layout
        self.point = target.at(target.prior.mean)
        self.noise = target.likelihood.noise
        self.rows, self.jacobian = np.arange(len(self.noise)), self.point.linearised().jacobian

    def tangent(self, fields: Array) -> Array:
        """By this member of the ensemble alone, since each has chains of its own."""
        return scale_rows(1 / self.noise, self.point.prediction.tangent(fields))

    def adjoint(self, data: Array) -> Array:
        return self.point.prediction.adjoint(scale_rows(1 / self.noise, data))

    def to_rows(self, data: Array) -> Array:
        return data

    def white_noise(self, rng: np.random.Generator) -> Array:
        return self.target.prior.space.white_noise(rng, 1)

    def colour(self, top: Any, noise: Array) -> Array:
        """R times a batch."""
        return np.asarray(top.colour(noise))

    def forward(self, top: Any, noise: Array) -> Array:
        """J R times a batch."""
        return self.tangent(top.colour(noise))

    def backward(self, top: Any, rows: Array) -> Array:
        return np.asarray(top.colour_transposed(self.adjoint(rows)))

    def root(self, top: Any) -> Array:
        return by_blocks(lambda e: self.backward(top, e), len(self.rows))

    def covariance(self, top: Any) -> Array:
        """J C Jᵀ."""
        count = len(self.rows)
        if count * self.layout.global_size > ROOT_ENTRIES:
            return by_blocks(lambda e: self.forward(top, self.backward(top, e)), count)
        root = self.root(top)  # half of the solves
        return self.layout.gram(root, root)


class CompressedData(Data):
    """For R = B T. Data that share a noise level shrink to at most one row a function of B.

    With JB = U S, where U has orthonormal columns, the rows are Uᵀ times the data. The rest of the
    data does not depend on the field, so no step needs the mesh or the model.
    """

    def __init__(self, target: Target, basis: Basis) -> None:
        super().__init__(target)
        self.basis, self.layout, self.jacobian = basis, Layout(MPI.COMM_SELF, basis.size), None
        levels = np.zeros(len(self.noise), int)
        for level, part in enumerate(target.likelihood.unknown_noise.values(), 1):
            levels[part] = level
        JB = by_blocks(lambda e: self.tangent(basis.expand(e)), basis.size)
        self._groups, rows, blocks = [], [], []
        for mask in (levels == level for level in np.unique(levels)):
            own = JB if mask.all() else JB[mask]
            values, vectors = linalg.eigh(own.T @ own)
            seen = values > 1e-12 * values[-1]
            blocks.append((vectors[:, seen] * np.sqrt(values[seen])).T)
            self._groups.append((mask, scale_rows(1 / values[seen], blocks[-1])))
            rows += [mask.argmax()] * len(blocks[-1])
        self._S, self.rows = np.vstack(blocks), np.array(rows, int)

    def to_rows(self, data: Array) -> Array:
        def loads(mask: Array) -> Array:
            return self.basis.expand_transposed(self.adjoint(scale_rows(mask, data)))

        return np.vstack([inverse @ loads(mask) for mask, inverse in self._groups])

    def white_noise(self, rng: np.random.Generator) -> Array:
        return rng.normal(size=(self.basis.size, 1))

    def colour(self, top: Expansion, noise: Array) -> Array:
        return self.basis.expand(top.coefficients(noise))

    def forward(self, top: Expansion, noise: Array) -> Array:
        return np.asarray(self._S @ top.coefficients(noise))

    def backward(self, top: Expansion, rows: Array) -> Array:
        return top.coefficients_transposed(self._S.T @ rows)

    def root(self, top: Expansion) -> Array:
        return top.coefficients_transposed(self._S.T)


def data_of(target: Target) -> Data:
    top = target.prior
    return CompressedData(target, top.basis) if isinstance(top, Expansion) else Data(target)


@dataclass(frozen=True, eq=False)
class Setting:
    """The prior and the data at some learned values.

    `scale` is each row's noise over its first guess, and `residual` is in units of that noise.
    `rest` is the squared residual that the rows leave out, and `cost` is the part of the negative
    log likelihood that no layer changes.
    """

    data: Data
    prior: Layered
    scale: Array
    residual: Array
    rest: float
    cost: float

    @classmethod
    def at(cls, data: Data, prior: Layered, values: dict[str, float]) -> "Setting":
        prior, point = prior.updated(values), data.point
        scale = data.target.likelihood.updated(values).noise / data.noise
        residual = point.residual[:, None]
        if any(h.role == "level" for h in prior.learned.values()):
            shift = data.target.prior.updated(values).mean - point.field
            residual = residual - data.tangent(shift[:, None])
        rows = scale_rows(1 / scale[data.rows], data.to_rows(residual))
        rest = float(np.sum((residual[:, 0] / scale) ** 2) - np.sum(rows**2))
        return cls(data, prior, scale[data.rows], rows, rest, rest / 2 + np.log(scale).sum())

    def linearised(self, top: TopLayer) -> Linearised:
        data, weights = self.data, sparse.diags_array(1 / self.scale)
        J = None if data.jacobian is None else weights @ data.jacobian
        products = (lambda x: weights @ data.tangent(x)), (lambda y: data.adjoint(weights @ y))
        return Linearised(top, len(self.scale), *products, J)

    def forward(self, top: TopLayer, noise: Array) -> Array:
        return scale_rows(1 / self.scale, self.data.forward(top, noise))

    def backward(self, top: TopLayer, rows: Array) -> Array:
        return self.data.backward(top, scale_rows(1 / self.scale, rows))
