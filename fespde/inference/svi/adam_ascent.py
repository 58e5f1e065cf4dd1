"""Algorithm 1 of Nitzler, Bergbauer, Koutsourelakis and Wall, with Adam or AdaMax."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import expit

from ...errors import SolveError
from ...fem.space import FieldSpace
from ...fem.unknowns import relative_sizes
from ...linalg.compiled import kernel
from ...linalg.matrices import combine, owned_rows
from ...linalg.parallel import Array, Indices, Operator
from ...linalg.triangular.factor import TriangularFactor, incomplete_cholesky
from ...linalg.triangular.pattern import Pattern
from ...linalg.triangular.vecchia import vecchia
from ...priors.base.protocol import fluctuations
from ..core.run import Step
from ..core.target import Point, Target
from .families import CovarianceFactor, Family, PrecisionFactor
from .vbem import learns_amplitude, maximised_prior

WINDOW = 20  # iterations between two looks at convergence
FISHER_AGE = 10  # iterations for which one Takahashi recursion serves


@dataclass(frozen=True, eq=False)
class AdamState:
    mean: Array
    factor: Array
    learned: dict[str, float]
    mean_moments: Array
    factor_moments: Array
    fisher: Array
    averages: Array  # of the mean and of log L_jj: over this window, and over the one before
    steps: int = 0


@dataclass(frozen=True, eq=False)
class AdamAscent:
    target: Target
    pattern: Pattern
    batch: int
    tolerance: float
    learning: bool
    kind: type[Family]
    optimizer: Literal["adam", "adamax"]
    learning_rate: float
    natural_gradient: Literal["full", "mean", "none"]

    def family(self, factor: Array) -> Family:
        return self.kind(TriangularFactor(self.pattern, factor))

    def covariance(self, state: AdamState, point: Point) -> Operator:
        return self.family(state.factor).covariance

    def start(self, mean: Array, rng: np.random.Generator) -> AdamState:
        """The incomplete Cholesky factor of the Laplacian, at the scale that maximises the ELBO.

        Unknowns that have no Laplacian in common start from a factor of their prior.
        """
        prior, space = self.target.prior, self.target.prior.space
        if isinstance(space, FieldSpace) and space.degree:
            shift = space.volume ** (-2 / space.mesh.dimension)
            rows = owned_rows(combine((1.0, space.laplacian), (shift, space.mass)))
            factor = incomplete_cholesky(self.pattern, rows[:, self.pattern.sequence]).values
        else:
            draws = fluctuations(prior, rng, 4 * self.pattern.rows.shape[1] + 16)
            factor = vecchia(self.pattern, draws).values
        if self.kind is CovarianceFactor:
            factor[:, 0], factor[:, 1:] = 1 / factor[:, 0], 0.0
        z = self.family(factor).draw(space.white_noise(rng, 4))
        energy = space.layout.dot(z, self.target.at(mean).hessian(z)).mean() / space.unknowns
        factor = self.family(factor).narrowed(np.sqrt(energy))
        moments = [np.zeros((len(mean), 2, width)) for width in (1, factor.shape[1])]
        averages = np.column_stack([mean, np.log(factor[:, 0])] * 2) * [0, 0, 1, 1]
        return AdamState(
            mean,
            factor,
            self.target.learned,
            moments[0],
            moments[1],
            np.ones_like(factor),
            averages,
        )

    def tilt(self, state: AdamState, point: Point) -> Array:
        """No average of the gradient is kept, so the mean is taken to be stationary."""
        return -point.gradient

    def step(self, state: AdamState, rng: np.random.Generator) -> Step[AdamState]:
        target, q = self.target.updated(state.learned), self.family(state.factor)
        space = target.prior.space
        r = space.white_noise(rng, self.batch)
        z = target.constrain(q.draw(r))
        try:
            values, gradients, learned = self._cost_gradients(target, state.mean[:, None] + z)
        except SolveError:
            retreat = (state.mean + state.averages[:, 2]) / 2
            return Step(replace(state, mean=retreat, factor=q.narrowed(2.0)), {})

        paths = q.pull(r) - gradients
        for_mean, fisher = paths.mean(axis=1, keepdims=True), state.fisher
        if self.natural_gradient != "none":
            for_mean = q.covariance(for_mean)
        if self.natural_gradient == "full" and state.steps % FISHER_AGE == 0:
            fisher = q.fisher()
        # The diagonal is softplus(λ), which keeps it positive.
        diagonal = state.factor[:, 0]
        parameter = diagonal + np.log(-np.expm1(-diagonal))
        for_factor = q.gradient(r, z, paths)
        for_factor /= fisher
        natural = self.natural_gradient == "full" and self.kind is PrecisionFactor
        for_factor[:, 0] *= expit(parameter) ** (-1 if natural else 1)

        ones = np.ones_like(self.pattern.counts)
        move = self._adam(target.constrain(for_mean), ones, state.mean_moments, state.steps)
        mean = state.mean + target.constrain(move[:, 0])
        factor = self._adam(for_factor, self.pattern.counts, state.factor_moments, state.steps)
        parameter += factor[:, 0]
        factor += state.factor
        factor[:, 0] = np.logaddexp(0, parameter)

        predicted, data = values.mean(axis=1), target.likelihood.data
        record = {
            "misfit": float(
                np.sqrt(np.mean(target.updated(learned).likelihood.residual(predicted) ** 2))
            ),
            "residual": float(np.linalg.norm(predicted - data) / np.linalg.norm(data)),
            **learned,
        }
        averages, steps = state.averages.copy(), state.steps + 1
        averages[:, :2] += np.column_stack([mean, np.log(factor[:, 0])]) / WINDOW
        if steps % WINDOW == 0:
            moved, rescaled = (averages[:, :2] - averages[:, 2:]).T
            scales = (moved, np.mean(z**2, axis=1)), (rescaled, np.ones_like(moved))
            record["step"] = float(np.max([relative_sizes(space, *each) for each in scales]))
            averages = np.hstack([np.zeros((len(mean), 2)), averages[:, :2]])
        converged = record.get("step", np.inf) < self.tolerance
        mean = averages[:, 2].copy() if converged else mean
        state = replace(
            state,
            mean=mean,
            factor=factor,
            learned=learned,
            fisher=fisher,
            averages=averages,
            steps=steps,
        )
        return Step(state, record, converged)

    def _cost_gradients(
        self, target: Target, fields: Array
    ) -> tuple[Array, Array, dict[str, float]]:
        """Each sample sets δ and τ for its own gradient (VB-EM, under flat Gamma hyperpriors)."""

        def own_slope(predicted: Array) -> Array:
            return target.likelihood.fitted(predicted).slope(predicted)

        values, gradients = target.misfit_gradients(fields, own_slope if self.learning else None)
        prior, learned = target.prior, target.learned
        departures = fields - prior.mean[:, None]
        pulls = prior.precision(departures)
        if self.learning:
            learned |= target.likelihood.fitted(values).learned
            energies = target.layout.dot(departures, pulls) / prior.space.unknowns
            scale = float(np.sqrt(energies.mean()))
            learned |= maximised_prior(prior, fields.mean(axis=1), scale)
            pulls /= energies if learns_amplitude(prior) else 1.0
        return values, gradients + pulls, learned

    def _adam(self, gradient: Array, counts: Indices, moments: Array, steps: int) -> Array:
        """Update the moments, and turn the gradient into the move, both in place."""
        _adam(gradient, counts, moments, steps + 1, self.learning_rate, self.optimizer == "adamax")
        return gradient


@kernel
def _adam(g: Array, counts: Indices, moments: Array, t: int, rate: float, adamax: bool) -> None:
    rate, unbias = rate / (1 - 0.9**t), 1 / (1 - 0.999**t)
    for j in range(len(g)):
        first, second = moments[j, 0], moments[j, 1]
        for a in range(counts[j]):
            first[a] = 0.9 * first[a] + 0.1 * g[j, a]
            if adamax:
                size = second[a] = max(0.999 * second[a], abs(g[j, a]))
            else:
                second[a] = 0.999 * second[a] + 0.001 * g[j, a] ** 2
                size = np.sqrt(second[a] * unbias)
            g[j, a] = rate * first[a] / (size + 1e-300)
