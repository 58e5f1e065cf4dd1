"""The marginal likelihood of a deep prior's top layer, for a model that is linearised at a point.

With J and the residual d in units of the noise, its negative logarithm is

    ½ dᵀ(I + JCJᵀ)⁻¹d + ½ log det(I + JCJᵀ) + Σ log noise.

The first term is the cost of the best fit. The second's derivative is minus the first's, averaged
over data that the prior itself would give. Both are exact where J is sparse or short.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...linalg.block_diagonal import BlockDiagonal
from ...linalg.direct.cholesky import Analysis, Cholesky
from ...linalg.low_rank import LowRank
from ...linalg.parallel import Array, Operator, total
from ...priors.layered.deep_layer import Coloured, Layer, whole_rows
from ...priors.layered.deep_top import DeepTop
from ..core.target import Point
from ..gaussian.covariance import DataSpace, SparseCovariance, cheapest, gram_diagonal, iterating

PROBES = 8  # each is as noisy as the real data, so together they add an eighth to the variance
SHORT_ROW = 30  # entries of J: a point's shape functions, or a narrow blur


@dataclass(frozen=True, eq=False)
class Fit:
    """The best fit to the data, and the means over fits to simulated data.

    fields: the fitted field, then the errors of any simulated fits.
    noise: the white noise that gives the fitted field.
    simulated: the same for fits to simulated data, from random numbers that never change.
    log_determinant: None if only its derivative is known.
    slope: half of its derivative in log κ².
    resolved: the number of directions that the data resolve, tr(JΣJᵀ).
    squares: the expected sum of squares of some of the residuals, from 1 − diag(JΣJᵀ).
    """

    fields: Array
    noise: Array
    simulated: Array
    residual: Array
    log_determinant: float | None
    slope: Array
    resolved: float
    squares: Callable[[slice], float]
    preconditioner: Operator


class HeldModel:
    """The fits for any top layer and noise, with the model's Jacobian held at `point`."""

    def __init__(self, point: Point, rng: np.random.Generator, analysis: Analysis) -> None:
        self.point, self.space, self._analysis = point, top_layer(point).space, analysis
        self._seed, J = int(rng.integers(2**63)), point.linearised().jacobian
        self._sparse = J is not None and self.space.suits_direct_solver
        short = J is not None and total(self.space.comm, J.nnz) <= SHORT_ROW * len(point.values)
        # A sparse preconditioner leaves few iterations, but on a small mesh each has its overhead.
        iterative = float(np.clip(1e6 / self.space.unknowns, 100, 1000)) if self._sparse else 1000
        factorable = short and top_layer(point).layer.root.alpha == 2
        self.form = cheapest(len(point.values), self.space, iterative, factorable, copies=8)

    def fit(self, point: Point, start: Array | None = None) -> Fit:
        """`point` is this one under other values. `start` is an earlier fit's `fields`."""
        offset = (point.field - point.target.prior.mean)[:, None]
        data = point.residual[:, None] + point.tangent(offset)
        if self.form == "data space":
            return self._dense(point, data)
        if self.form == "sparse":
            return self._by_takahashi(point, data)
        return self._by_probes(point, data, start)

    def _signs(self, count: int) -> Array:
        """Simulated noise, which estimates a trace better than normal noise does."""
        shape = len(self.point.values), count
        return np.random.default_rng(self._seed).choice(np.array([-1.0, 1.0]), shape)

    @cached_property
    def _rows(self) -> Array:
        return self.point.adjoint(np.diag(self.point.target.likelihood.noise))

    def _by_takahashi(self, point: Point, data: Array) -> Fit:
        """For α = 2, where Q = A D A with a diagonal D ∝ κ^(−2ν)."""
        top, comm, layer = top_layer(point), self.space.comm, top_layer(point).layer
        covariance = SparseCovariance(point.linearised(), top.precision_rows(), self._analysis)
        fit = self._solved(point, data, covariance.solve, covariance.solve)
        traces = covariance.traces(np.random.default_rng(self._seed))

        A, mass = layer.root.stiffness.plus(layer.kappa2), self.space.lumped_mass
        D = (top.std * layer.amplitude[:, 0] * mass) ** -2
        product = A @ whole_rows(comm, traces.Sigma)
        inverse = layer.factor().inverse_diagonal()
        slope = layer.kappa2 * mass * (D * product.diagonal(self.space.layout.start) - inverse)
        slope += layer.root.smoothness / 2 * (1 - D * product.multiply(A).sum(axis=1))
        log_determinant = covariance.log_determinant()

        def squares(part: slice) -> float:
            chosen = np.zeros(len(data))
            chosen[part] = 1.0
            return traces.squares(BlockDiagonal(chosen))

        resolved = total(comm, traces.resolved.sum())
        exact = {"slope": slope, "resolved": resolved, "squares": squares}
        return replace(fit, log_determinant=log_determinant, **exact)

    def _dense(self, point: Point, data: Array) -> Fit:
        """In the space of the data, where I + JCJᵀ = V Λ Vᵀ."""
        top, layout = top_layer(point), self.space.layout
        rows = self._rows / point.target.likelihood.noise
        B = top.colour_transposed(rows)
        eigenvalues, V = DataSpace(layout.gram(B, B)).spectrum()
        root = V / np.sqrt(1 + eigenvalues)
        noises, residual = B @ root, root @ (root.T @ data)
        coloured = Coloured(top.layer, top.std * noises)
        reduction, squares = coloured.values, np.sum(root**2, axis=1)
        return Fit(
            top.mean[:, None] + reduction @ (root.T @ data),
            B @ residual,
            noises @ (V.T @ np.random.default_rng(self._seed).normal(size=(len(V), PROBES))),
            residual[:, 0],
            float(np.log1p(eigenvalues).sum()),
            coloured.adjoint(rows @ root)[0].sum(axis=1),
            float(np.sum(1 - squares)),
            lambda part: squares[part].sum(),
            LowRank(layout, top.covariance, reduction, eigenvalues, V, True).covariance,
        )

    def _by_probes(self, point: Point, data: Array, start: Array | None) -> Fit:
        covariance = iterating(point.linearised(), self.preconditioner(point))
        x = np.zeros((self.space.layout.size, 1 + PROBES))
        if start is not None:
            x[:, 0], x[:, 1:] = start[:, 0] - point.target.prior.mean, start[:, 1:]

        def solve(loads: Array) -> Array:
            return x + covariance.solve(loads - point.hessian(x))

        return self._solved(point, data, solve, covariance.preconditioner)

    def _solved(self, point: Point, data: Array, solve: Operator, preconditioner: Operator) -> Fit:
        """Fit the data and simulated data. The unknowns of the latter are the fits' errors."""
        top, layout = top_layer(point), self.space.layout
        rng = np.random.default_rng(self._seed + 1)
        draws = np.hstack([np.zeros((layout.size, 1)), self.space.white_noise(rng, PROBES)])
        data = np.hstack([data, self._signs(PROBES)])
        fields = solve(top.layer.whiten_transposed(draws) / top.std + point.adjoint(data))
        noise, simulated = np.hsplit(top.layer.whiten(fields) / top.std - draws, [1])
        residuals = data - point.tangent(fields)
        fields[:, 0] += top.mean
        return Fit(
            fields,
            noise,
            simulated,
            residuals[:, 0],
            None,
            sensitivity(top.layer, simulated).mean(axis=1),
            float(layout.dot(simulated, simulated).mean()),
            lambda part: float(np.sum(residuals[part, 1:] ** 2)) / PROBES,
            preconditioner,
        )

    def preconditioner(self, point: Point) -> Operator:
        """Q + JᵀJ with a sparse Q, and a diagonal for JᵀJ unless that is sparse too."""
        top, layout = top_layer(point).sparse_relative(), self.space.layout
        if self._sparse:
            return SparseCovariance(point.linearised(), top.precision_rows(), self._analysis).solve
        gram = gram_diagonal(point.linearised(), self._signs(32))
        if self.space.suits_direct_solver:
            return Cholesky(layout, top.precision_rows() + gram, self._analysis).solve
        # (A + S) D (A + S) is about A D A + S D S, and multigrid solves with A + S.
        layer = top.layer
        weights = (top.std * layer.amplitude[:, 0]) ** 2
        shift = (gram.diagonal(layout.start) * weights) ** (1 / layer.root.alpha)
        shifted = Layer(layer.root, layer.kappa2 + shift, tolerance=1e-3)
        ratio = weights[:, None] / shifted.amplitude**2
        return lambda loads: shifted.colour(ratio * shifted.colour_transposed(loads))


def sensitivity(layer: Layer, noises: Array) -> Array:
    """Minus the derivative of ½‖R⁻¹x‖² in log κ², for each x = R ξ."""
    return Coloured(layer, noises).adjoint(layer.whiten_transposed(noises))[0]


def top_layer(point: Point) -> DeepTop:
    assert isinstance(point.target.prior, DeepTop)
    return point.target.prior
