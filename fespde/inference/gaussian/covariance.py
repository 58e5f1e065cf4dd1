"""The Gauss-Newton covariance Σ = (Q + JᵀJ)⁻¹ at a point: solves, samples and variances."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...linalg.direct.cholesky import Cholesky
from ...linalg.krylov import conjugate_gradients
from ...linalg.low_rank import LowRank, block_krylov
from ...linalg.matrices import add_keeping_zeros, owned_rows
from ...linalg.parallel import Array, Operator
from ...models.protocol import SparsePrediction
from ...priors.base.protocol import fluctuations
from ..core.target import Point
from .traces import SparseTraces, Traces

# Up to this many measurements, J is cheap enough to resolve in full.
FEW_DATA = 1000
LOW_RANK_BYTES = 1.5e9  # over all ranks
PROBES = 8


@dataclass(eq=False)
class Covariance:
    """Σ, applied by conjugate gradients to within `error` in the Hessian's norm."""

    point: Point
    preconditioner: Operator
    error: float = 0.0
    converged: bool = True

    @property
    def description(self) -> str:
        return "perturbed solves"

    def solve(self, loads: Array) -> Array:
        return self._iterate(loads, estimated=0.0)

    def _solve_random(self, loads: Array) -> Array:
        """Random loads excite every direction, so an estimate of their error can be trusted."""
        return self._iterate(loads, self.error) if self.error else self.solve(loads)

    def _iterate(self, loads: Array, estimated: float) -> Array:
        layout, hessian = self.point.target.layout, self.point.hessian
        solution = conjugate_gradients(
            layout, hessian, self.preconditioner, loads, 300, 0.0, self.error, estimated
        )
        self.converged &= solution.converged
        return solution.vectors

    def preconditioning(self, point: Point) -> "Covariance":
        """Σ at another point or under another prior, with this one as the preconditioner."""
        return Covariance(point, self.preconditioner, self.error or 0.1, self.converged)

    def _simulate(self, draws: Array, rng: np.random.Generator) -> Array:
        """The data that zero-mean draws from the prior give."""
        exact = self.point.tangent(draws)
        return exact + rng.normal(size=exact.shape)

    def condition(self, draws: Array, rng: np.random.Generator) -> Array:
        """Turn zero-mean draws from the prior into draws from Σ: the errors of inverting them."""
        return draws - self._solve_random(self.point.adjoint(self._simulate(draws, rng)))

    def expectations(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """What fits to simulated data look like: A with AAᵀ ≈ C − Σ, and the squared residuals."""
        data = self._simulate(fluctuations(self.point.target.prior, rng, PROBES), rng)
        means = self.solve(self.point.adjoint(data))
        return means / np.sqrt(PROBES), np.mean((data - self.point.tangent(means)) ** 2, axis=1)

    def traces(self, rng: np.random.Generator) -> Traces:
        return Traces(self.point, lambda: self.expectations(rng))

    def variance(self) -> Array | None:
        """The exact diagonal of Σ, or None where only samples can tell it."""
        return None


class SparseCovariance(Covariance):
    """Σ for a sparse Q and J, by one Cholesky factorisation."""

    def __init__(self, point: Point, precision: sparse.csr_array, jacobian: sparse.csr_array):
        layout, likelihood = point.target.layout, point.target.likelihood
        # A zero of Q costs fill, and is kept only where Q's derivative may differ from zero.
        if not any(h.role == "shape" for h in point.target.prior.learned.values()):
            precision.eliminate_zeros()
        own = sparse.csr_array(sparse.diags_array(1 / likelihood.noise) @ jacobian)
        whole = sparse.hstack(layout.comm.allgather(own), format="csr")
        grams = [sparse.csr_array(own[part].T @ whole[part]) for part in likelihood.parts]
        self._factor = Cholesky(layout, add_keeping_zeros(precision, *grams))
        self._terms = precision, grams if point.target.learned else []  # only traces need them
        super().__init__(point, self._factor.solve)

    @property
    def description(self) -> str:
        return "a sparse Cholesky factor"

    def solve(self, loads: Array) -> Array:
        return self._factor.solve(loads)

    def traces(self, rng: np.random.Generator) -> Traces:
        return SparseTraces(self.point, lambda: self.expectations(rng), self._factor, *self._terms)

    def variance(self) -> Array:
        return self._factor.inverse_diagonal()


class LowRankCovariance(Covariance):
    """Σ = C − AAᵀ, where A spans every direction that the data inform."""

    def __init__(self, point: Point, update: LowRank) -> None:
        super().__init__(point, update.covariance)
        self.update = update

    @property
    def description(self) -> str:
        return f"the prior less a term of rank {len(self.update.eigenvalues)}"

    def solve(self, loads: Array) -> Array:
        return self.update.covariance(loads)

    def condition(self, draws: Array, rng: np.random.Generator) -> Array:
        prior, A = self.point.target.prior, self.update.reduction
        root = np.sqrt(1 + self.update.eigenvalues)[:, None]
        components = prior.space.layout.gram(A, prior.precision(draws))
        return np.asarray(draws - A @ (root / (root + 1) * components))

    def expectations(self, rng: np.random.Generator) -> tuple[Array, Array]:
        resolved = self.update.eigenvalues / (1 + self.update.eigenvalues)
        return self.update.reduction, 1 - self.update.data_vectors**2 @ resolved

    def variance(self) -> Array | None:
        if (prior := self.point.target.prior.variance()) is None:
            return None
        A = self.update.reduction
        return np.asarray(np.maximum(prior - np.einsum("ij,ij->i", A, A), 0.0))


def factorised(point: Point) -> SparseCovariance | None:
    """Σ by a sparse factor, if Q and J are sparse and it fits."""
    prior = point.target.prior
    if not isinstance(point.prediction, SparsePrediction) or not prior.space.suits_direct_solver:
        return None
    Q = prior.precision_matrix()
    return SparseCovariance(point, owned_rows(Q), point.prediction.jacobian) if Q else None


def invert(point: Point, rng: np.random.Generator, max_rank: int = FEW_DATA) -> Covariance:
    """Σ in the most exact form that the problem allows."""
    prior, layout = point.target.prior, point.target.layout
    if exact := factorised(point):
        return exact
    max_rank = min(max_rank, max(int(LOW_RANK_BYTES / 8 / layout.global_size), 32))
    update = block_krylov(
        layout, prior.covariance, point.tangent, point.adjoint, len(point.residual), max_rank, rng
    )
    if update.complete:
        return LowRankCovariance(point, update)
    # In the directions of the basis alone, a sample's norm is √rank.
    return Covariance(point, update.covariance, error=0.2 * np.sqrt(max_rank))
