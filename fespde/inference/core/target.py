"""The posterior density, and its Gauss-Newton model at a point."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...errors import SolveError
from ...fem.unknowns import Block
from ...linalg.block_diagonal import BlockDiagonal
from ...linalg.parallel import Array, Layout, Operator, total
from ...models.likelihood import Likelihood, Misfit
from ...models.protocol import Prediction, SparsePrediction
from ...priors.base.protocol import Hyperparameter, Latent
from .evaluator import Evaluator
from .linearised import Linearised, by_blocks


@dataclass(frozen=True, eq=False)
class Target:
    """The likelihood's cost of F(x), plus ½ (x − m)ᵀQ(x − m), at the current learned values.

    `accuracy` is the error that solves may leave in a datum, in noise stds.
    `held` are the fields whose spatial mean is free and unseen, and so is held at the prior's.
    """

    prior: Latent
    likelihood: Likelihood
    evaluator: Evaluator
    accuracy: float = 1e-3
    held: tuple[Block, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.prior.space.layout

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        noise = {
            name: Hyperparameter(self.likelihood.learned[name], "amplitude")
            if kind.endswith("noise")
            else Hyperparameter(self.likelihood.learned[name], "shape", 0.0)
            for own in self.likelihood.names
            for kind, name in own.items()
        }
        return {**self.prior.learned, **noise}

    @property
    def learned(self) -> dict[str, float]:
        return {name: each.value for name, each in self.hyperparameters.items()}

    @property
    def gaussian(self) -> bool:
        """Whether the posterior is its own Gauss-Newton model."""
        return self.evaluator.model.linear and self.likelihood.is_gaussian

    def updated(self, values: Mapping[str, float]) -> "Target":
        prior, likelihood = self.prior.updated(values), self.likelihood.updated(values)
        return replace(self, prior=prior, likelihood=likelihood)

    @cached_property
    def tolerance(self) -> float:
        signal = np.sqrt(np.mean((self.likelihood.data / self.likelihood.noise) ** 2))
        return float(np.clip(self.accuracy / max(signal, 1.0), 1e-12, 1e-3))

    def constrain(self, changes: Array) -> Array:
        """Take a held spatial mean out of changes to the field, in place."""
        for block in self.held:
            changes[block.rows] -= block.average(changes)
        return changes

    def at(self, field: Array) -> "Point":
        return Point(self, field, *self.evaluator.predict(field, self.tolerance))

    def predictions(self, fields: Array) -> Array:
        """At a batch of fields. Where the model fails, they are infinite."""

        def one(field: Array) -> Array:
            try:
                return self.evaluator.solve(field, self.tolerance).values
            except SolveError:
                return np.full_like(self.likelihood.data, np.inf)

        return self.evaluator.product(lambda mine: np.column_stack([*map(one, mine.T)]), fields)

    def misfit_gradients(self, fields: Array, slope: Operator | None = None) -> tuple[Array, Array]:
        """The predictions at a batch of fields, and the gradients of the cost's data term.

        `slope` takes the place of the likelihood's.
        """

        def one(field: Array) -> tuple[Array, Array]:
            prediction = self.evaluator.solve(field, self.tolerance)
            weights = (slope or self.likelihood.slope)(prediction.values)
            return prediction.values, prediction.adjoint(weights[:, None])[:, 0]

        shares = self.evaluator.share(lambda mine: [one(x) for x in mine.T], fields, 2)
        values, gradients = zip(*(pair for share in shares for pair in share), strict=True)
        if not np.isfinite(total(self.layout.comm, np.sum(gradients))):
            self.evaluator.costs.failed_solves += 1
            raise SolveError("the model's gradient is not finite")
        return np.column_stack(values), np.column_stack(gradients)


@dataclass(frozen=True, eq=False)
class Point:
    """The target at one field. J is the Jacobian times the `weights`: the Hessian is Q + JᵀJ."""

    target: Target
    field: Array
    prediction: Prediction
    values: Array

    def under(self, target: Target) -> "Point":
        """The same solve, judged with other learned values."""
        return replace(self, target=target)

    @cached_property
    def errors(self) -> Array:
        return self.target.likelihood.errors(self.values)

    @cached_property
    def quadratic(self) -> Misfit:
        return self.target.likelihood.misfit(self.errors)

    @property
    def residual(self) -> Array:
        return self.quadratic.residual

    @cached_property
    def weights(self) -> BlockDiagonal:
        gains = self.target.likelihood.gains(self.values)
        return self.quadratic.weights.scaled(np.ones_like(gains), gains)

    def errors_after(self, step: Array) -> Array:
        """The errors one step away, to first order."""
        change = self._product(self.prediction.tangent, step[:, None])[:, 0]
        return self.errors - self.target.likelihood.gains(self.values) * change

    def residual_at(self, errors: Array) -> Array:
        """That of other errors, in this point's quadratic model."""
        return self.residual + self.quadratic.weights @ (errors - self.errors)

    @property
    def misfit(self) -> float:
        """The root mean square of the residual: about 1 when the data are fitted to their noise."""
        return float(np.linalg.norm(self.residual) / np.sqrt(max(len(self.residual), 1)))

    @cached_property
    def prior_gradient(self) -> Array:
        return self.target.prior.precision((self.field - self.target.prior.mean)[:, None])[:, 0]

    @cached_property
    def misfit_gradient(self) -> Array:
        return -self.adjoint(self.residual[:, None])[:, 0]

    @property
    def gradient(self) -> Array:
        return self.prior_gradient + self.misfit_gradient

    @cached_property
    def energy(self) -> float:
        """(x − m)ᵀQ(x − m)."""
        departure = self.field - self.target.prior.mean
        return float(self.target.layout.dot(departure, self.prior_gradient))

    @property
    def data_cost(self) -> float:
        return self.quadratic.cost

    @property
    def cost(self) -> float:
        return self.data_cost + self.energy / 2

    def _product(self, operator: Operator, batch: Array) -> Array:
        held = isinstance(self.prediction, _Rows)
        return operator(batch) if held else self.target.evaluator.product(operator, batch)

    def tangent(self, fields: Array) -> Array:
        return self.weights @ self._product(self.prediction.tangent, fields)

    def adjoint(self, data: Array) -> Array:
        return self._product(self.prediction.adjoint, self.weights.T @ data)

    def hessian(self, fields: Array) -> Array:
        return self.target.prior.precision(fields) + self.adjoint(self.tangent(fields))

    def linearised(self, prior: Latent | None = None) -> Linearised:
        """Under its own prior, or another."""
        J, prior = None, prior or self.target.prior
        if isinstance(self.prediction, SparsePrediction):
            J = self.weights.sparse() @ self.prediction.jacobian
        sharp = getattr(self.target.evaluator.model, "sharp", False)
        return Linearised(prior, len(self.values), self.tangent, self.adjoint, J, sharp=sharp)

    def holding_rows(self) -> "Point":
        """The same point with a dense copy of its Jacobian, so that products take no solves."""
        target = self.target
        rows = by_blocks(
            partial(target.evaluator.product, self.prediction.adjoint), len(self.values)
        )
        return replace(self, prediction=_Rows(self.values, rows, target.layout))


@dataclass(frozen=True, eq=False)
class _Rows:
    values: Array
    rows: Array
    layout: Layout

    def tangent(self, directions: Array) -> Array:
        return self.layout.gram(self.rows, directions)

    def adjoint(self, weights: Array) -> Array:
        return self.rows @ weights
