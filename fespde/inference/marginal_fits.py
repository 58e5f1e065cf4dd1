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

from ..errors import SolveError
from ..linalg.cholesky import Analysis, Cholesky
from ..linalg.krylov import conjugate_gradients
from ..linalg.parallel import Array, Operator, total
from ..models.protocol import SparsePrediction
from ..priors.deep_layer import Coloured, Layer, whole_rows
from ..priors.deep_top import DeepTop
from .covariance import FEW_DATA, LOW_RANK_BYTES
from .target import Point

PROBES = 8  # each is as noisy as the real data, so together they add an eighth to the variance
ERROR = 0.03  # that iterative solves leave, in stds a direction
SHORT_ROW = 30  # entries of J: a point's shape functions, or a narrow blur


@dataclass(frozen=True, eq=False)
class Fit:
    """The best fit to the data, and the means over fits to simulated data.

    fields: the fitted field, then the errors of any simulated fits.
    noise: the white noise that gives the fitted field.
    log_determinant: None if only its derivative is known.
    slope: half of its derivative in log κ².
    resolved: the number of directions that the data resolve, tr(JΣJᵀ).
    squares: the expected squares of the residuals, 1 − diag(JΣJᵀ).
    """

    fields: Array
    noise: Array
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
        top, data = _top(point), len(point.values)
        self._seed = int(rng.integers(2**63))
        self._sparse = isinstance(point.prediction, SparsePrediction)
        self._sparse &= self.space.suits_direct_solver
        root, size = top.layer.root, data * self.space.unknowns
        # Each row of a dense J costs three passes through the layer, and a probe some thirty.
        few = data <= FEW_DATA and 8 * size < LOW_RANK_BYTES / 8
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
        if self.way == "probes":
            return self._by_probes(point, data, start)
        return self._by_takahashi(point, data) if self.way == "sparse" else self._dense(point, data)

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
        return top.precision_rows() + sparse.csr_array(
            own.T @ sparse.diags_array(noise**-2) @ whole
        )

    def _by_takahashi(self, point: Point, data: Array) -> Fit:
        """For α = 2, where Q = A D A with a diagonal D ∝ κ^(−2ν)."""
        top, comm, noise = _top(point), self.space.comm, point.target.likelihood.noise
        layer, H = top.layer, self._hessian(top, noise)
        factor = Cholesky(self.space.layout, H, self._analysis)
        change, rows = factor.solve(point.adjoint(data)), factor.inverse_on(H)

        A, mass = layer.root.stiffness.plus(layer.kappa2), self.space.lumped_mass
        D, product = (top.std * layer.amplitude[:, 0] * mass) ** -2, A @ whole_rows(comm, rows)
        inverse = layer.factor().inverse_diagonal()
        slope = layer.kappa2 * mass * (D * product.diagonal(self.space.layout.start) - inverse)
        slope += layer.root.smoothness / 2 * (1 - D * product.multiply(A).sum(axis=1))
        own, whole = self._jacobian
        leverage = total(comm, (own @ rows).multiply(whole).sum(axis=1)) / noise**2
        return Fit(
            top.mean[:, None] + change,
            layer.whiten(change) / top.std,
            (data - point.tangent(change))[:, 0],
            factor.log_determinant() - (top.log_determinant() or 0.0),
            slope,
            leverage.sum(),
            1 - leverage,
            factor.solve,
        )

    def _dense(self, point: Point, data: Array) -> Fit:
        """In the space of the data, where I + JCJᵀ = V Λ Vᵀ."""
        top, layout = _top(point), self.space.layout
        rows = self._rows / point.target.likelihood.noise
        B = top.colour_transposed(rows)
        gram = layout.gram(B, B)
        if not np.isfinite(gram).all():
            raise SolveError("the model's Jacobian is not finite")
        eigenvalues, V = linalg.eigh(gram)
        eigenvalues = 1 + np.maximum(eigenvalues, 0)
        root = V / np.sqrt(eigenvalues)
        noises, residual = B @ root, root @ (root.T @ data)
        simulated = Coloured(top.layer, top.std * noises)
        reduction, squares = simulated.values, np.sum(root**2, axis=1)
        return Fit(
            top.mean[:, None] + reduction @ (root.T @ data),
            B @ residual,
            residual[:, 0],
            float(np.log(eigenvalues).sum()),
            simulated.adjoint(rows @ root)[0].sum(axis=1),
            float(np.sum(1 - squares)),
            squares,
            lambda loads: top.covariance(loads) - reduction @ layout.gram(reduction, loads),
        )

    def _by_probes(self, point: Point, data: Array, start: Array | None) -> Fit:
        """The same simulated data each time, so that there is a point to converge to."""
        top, layout, rng = _top(point), self.space.layout, np.random.default_rng(self._seed)
        layer, preconditioner = top.layer, self._preconditioner(point)
        draws = np.hstack([np.zeros((layout.size, 1)), self.space.white_noise(rng, PROBES)])
        data = np.hstack([data, rng.choice([-1.0, 1.0], (len(data), PROBES))])
        loads = layer.whiten_transposed(draws) / top.std + point.adjoint(data)
        means = np.column_stack([top.mean, np.zeros((layout.size, PROBES))])
        change = np.zeros_like(loads) if start is None else start - means
        error = ERROR * np.sqrt(min(len(data), layout.global_size))
        solution = conjugate_gradients(
            layout, point.hessian, preconditioner, loads - point.hessian(change), 300, 0.0, error
        )
        change = change + solution.vectors
        noises, residuals = layer.whiten(change) / top.std - draws, data - point.tangent(change)
        simulated = noises[:, 1:]
        return Fit(
            means + change,
            noises[:, :1],
            residuals[:, 0],
            None,
            sensitivity(layer, simulated).mean(axis=1),
            float(layout.dot(simulated, simulated).mean()),
            np.mean(residuals[:, 1:] ** 2, axis=1),
            preconditioner,
        )

    def _preconditioner(self, point: Point) -> Operator:
        """Q + JᵀJ with a sparse Q, and a diagonal for JᵀJ unless that is sparse too."""
        top, layout = _top(point).sparse_relative(), self.space.layout
        if self._sparse:
            H = self._hessian(top, point.target.likelihood.noise)
            return Cholesky(layout, H, self._analysis).solve
        signs = np.random.default_rng(self._seed).choice([-1.0, 1.0], (len(point.values), 32))
        # A dense JᵀJ has few eigenvalues that are not zero, so those exceed its diagonal.
        diagonal = 2 * np.mean(point.adjoint(signs) ** 2, axis=1)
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


def _top(point: Point) -> DeepTop:
    assert isinstance(point.target.prior, DeepTop)
    return point.target.prior
