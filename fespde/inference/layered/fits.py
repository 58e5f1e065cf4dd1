"""The marginal likelihood of a deep prior's top layer, for a model that is linearised at a point.

With J and the residual d in units of the noise, its negative logarithm is

    ½ dᵀ(I + JCJᵀ)⁻¹d + ½ log det(I + JCJᵀ) + Σ log noise.

The first term is the cost of the best fit. The second's derivative is minus the first's, averaged
over data that the prior itself would give. Both are exact where J is sparse or short.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ...errors import SolveError
from ...linalg.direct.cholesky import Analysis, Cholesky
from ...linalg.krylov import conjugate_gradients
from ...linalg.parallel import Array, Operator, total
from ...models.protocol import SparsePrediction
from ...priors.layered.deep_layer import Coloured, Layer, whole_rows
from ...priors.layered.deep_top import DeepTop
from ..core.target import Point
from ..gaussian.covariance import FEW_DATA, LOW_RANK_BYTES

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
    squares: the expected squares of the residuals, 1 − diag(JΣJᵀ).
    """

    fields: Array
    noise: Array
    simulated: Array
    residual: Array
    log_determinant: float | None
    slope: Array
    resolved: float
    squares: Array
    preconditioner: Operator


class Linearised:
    """The fits for any top layer and noise, with the model's Jacobian held at `point`."""

    def __init__(self, point: Point, rng: np.random.Generator, analysis: Analysis) -> None:
        self.point, self.space, self._analysis = point, point.target.prior.space, analysis
        top, data = top_layer(point), len(point.values)
        self._seed = int(rng.integers(2**63))
        self._sparse = isinstance(point.prediction, SparsePrediction)
        self._sparse &= self.space.suits_direct_solver
        root, size = top.layer.root, data * self.space.unknowns
        few = data <= FEW_DATA and 8 * 8 * size < LOW_RANK_BYTES  # eight arrays of J's size
        if few and (data <= 100 or not self._sparse):
            self.way = "dense"
        elif self._sparse and root.alpha == 2 and self._jacobian[1].nnz <= SHORT_ROW * data:
            self.way = "sparse"
        else:
            self.way = "dense" if few and size < 1e6 else "probes"

    def fit(self, point: Point, start: Array | None = None) -> Fit:
        """`point` is this one under other values. `start` is an earlier fit's `fields`."""
        offset = (point.field - point.target.prior.mean)[:, None]
        data = point.residual[:, None] + point.tangent(offset)
        if self.way == "dense":
            return self._dense(point, data)
        if self.way == "sparse":
            return self._by_takahashi(point, data)
        return self._by_probes(point, data, start)

    def _signs(self, count: int) -> Array:
        """Simulated noise, which estimates a trace better than normal noise does."""
        shape = len(self.point.values), count
        return np.random.default_rng(self._seed).choice([-1.0, 1.0], shape)

    @cached_property
    def _jacobian(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """This rank's columns, and all of them."""
        assert isinstance(self.point.prediction, SparsePrediction)
        own = self.point.prediction.jacobian
        return own, sparse.hstack(self.space.comm.allgather(own), format="csr")

    @cached_property
    def _rows(self) -> Array:
        evaluator, data = self.point.target.evaluator, len(self.point.values)
        return evaluator.product(self.point.prediction.adjoint, np.eye(data))

    def _hessian(self, top: DeepTop, noise: Array) -> sparse.csr_array:
        own, whole = self._jacobian
        gram = own.T @ sparse.diags_array(noise**-2) @ whole
        return top.precision_rows() + sparse.csr_array(gram)

    def _by_takahashi(self, point: Point, data: Array) -> Fit:
        """For α = 2, where Q = A D A with a diagonal D ∝ κ^(−2ν)."""
        top, comm, noise = top_layer(point), self.space.comm, point.target.likelihood.noise
        layer, H = top.layer, self._hessian(top, noise)
        factor = Cholesky(self.space.layout, H, self._analysis)
        fit, rows = self._solved(point, data, factor.solve, factor.solve), factor.inverse_on(H)

        A, mass = layer.root.stiffness.plus(layer.kappa2), self.space.lumped_mass
        D, product = (top.std * layer.amplitude[:, 0] * mass) ** -2, A @ whole_rows(comm, rows)
        inverse = layer.factor().inverse_diagonal()
        slope = layer.kappa2 * mass * (D * product.diagonal(self.space.layout.start) - inverse)
        slope += layer.root.smoothness / 2 * (1 - D * product.multiply(A).sum(axis=1))
        own, whole = self._jacobian
        leverage = total(comm, (own @ rows).multiply(whole).sum(axis=1)) / noise**2
        log_determinant = factor.log_determinant() - (top.log_determinant() or 0.0)
        exact = {"slope": slope, "resolved": leverage.sum(), "squares": 1 - leverage}
        return replace(fit, log_determinant=log_determinant, **exact)

    def _dense(self, point: Point, data: Array) -> Fit:
        """In the space of the data, where I + JCJᵀ = V Λ Vᵀ."""
        top, layout = top_layer(point), self.space.layout
        rows = self._rows / point.target.likelihood.noise
        B = top.colour_transposed(rows)
        gram = layout.gram(B, B)
        if not np.isfinite(gram).all():
            raise SolveError("the model's Jacobian is not finite")
        eigenvalues, V = linalg.eigh(gram)
        eigenvalues = 1 + np.maximum(eigenvalues, 0)
        root = V / np.sqrt(eigenvalues)
        noises, residual = B @ root, root @ (root.T @ data)
        coloured = Coloured(top.layer, top.std * noises)
        reduction, squares = coloured.values, np.sum(root**2, axis=1)
        return Fit(
            top.mean[:, None] + reduction @ (root.T @ data),
            B @ residual,
            noises @ (V.T @ np.random.default_rng(self._seed).normal(size=(len(V), PROBES))),
            residual[:, 0],
            float(np.log(eigenvalues).sum()),
            coloured.adjoint(rows @ root)[0].sum(axis=1),
            float(np.sum(1 - squares)),
            squares,
            lambda loads: top.covariance(loads) - reduction @ layout.gram(reduction, loads),
        )

    def _by_probes(self, point: Point, data: Array, start: Array | None) -> Fit:
        layout, preconditioner = self.space.layout, self._preconditioner(point)
        x, error = np.zeros((layout.size, 1 + PROBES)), solve_error(point)
        if start is not None:
            x[:, 0], x[:, 1:] = start[:, 0] - point.target.prior.mean, start[:, 1:]

        def solve(loads: Array) -> Array:
            left = loads - point.hessian(x)
            steps = conjugate_gradients(layout, point.hessian, preconditioner, left, 300, 0, error)
            return x + steps.vectors

        return self._solved(point, data, solve, preconditioner)

    def _solved(self, point: Point, data: Array, solve: Operator, preconditioner: Operator) -> Fit:
        """Fit the data and simulated data. The unknowns of the latter are the fits' errors."""
        top, layout, rng = (
            top_layer(point),
            self.space.layout,
            np.random.default_rng(self._seed + 1),
        )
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
            np.mean(residuals[:, 1:] ** 2, axis=1),
            preconditioner,
        )

    def _preconditioner(self, point: Point) -> Operator:
        """Q + JᵀJ with a sparse Q, and a diagonal for JᵀJ unless that is sparse too."""
        top, layout = top_layer(point).sparse_relative(), self.space.layout
        if self._sparse:
            H = self._hessian(top, point.target.likelihood.noise)
            return Cholesky(layout, H, self._analysis).solve
        # A dense JᵀJ has few eigenvalues that are not zero, so those exceed its diagonal.
        diagonal = 2 * np.mean(point.adjoint(self._signs(32)) ** 2, axis=1)
        if self.space.suits_direct_solver:
            shape = layout.size, layout.global_size
            H = top.precision_rows() + sparse.diags_array(
                diagonal, offsets=layout.start, shape=shape
            )
            return Cholesky(layout, H, self._analysis).solve
        # (A + S) D (A + S) is about A D A + S D S, and multigrid solves with A + S.
        layer = top.layer
        weights = (top.std * layer.amplitude[:, 0]) ** 2
        shift = (diagonal * weights) ** (1 / layer.root.alpha)
        shifted = Layer(layer.root, layer.kappa2 + shift, tolerance=1e-3)
        ratio = weights[:, None] / shifted.amplitude**2
        return lambda loads: shifted.colour(ratio * shifted.colour_transposed(loads))


def sensitivity(layer: Layer, noises: Array) -> Array:
    """Minus the derivative of ½‖R⁻¹x‖² in log κ², for each x = R ξ."""
    return Coloured(layer, noises).adjoint(layer.whiten_transposed(noises))[0]


def solve_error(point: Point) -> float:
    """What iterative solves may leave: 0.03 stds in each direction that the data can inform."""
    return 0.03 * float(np.sqrt(min(len(point.values), point.target.layout.global_size)))


def top_layer(point: Point) -> DeepTop:
    assert isinstance(point.target.prior, DeepTop)
    return point.target.prior
