"""The traces in the marginal likelihood's gradient, which say how fits look on average.

Over data from the prior, fits have the covariance C − Σ, and residuals I − JΣJᵀ.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ...errors import SolveError
from ...linalg.direct.cholesky import Cholesky
from ...linalg.matrices import owned_rows
from ...linalg.parallel import Array, total
from ...priors.base.protocol import Latent, moved
from ..core.linearised import Linearised, gram_of

Expectations = Callable[[], tuple[Array, Array]]
STEP = 1e-3
# The most that round-off may add to a trace. A score's own scatter is 1 or more.
ROUND_OFF = 0.01


class PrecisionDerivative:
    """Q′, in the coordinate of a learned value, by a central difference."""

    def __init__(self, prior: Latent, name: str) -> None:
        self.parameter = prior.learned[name]
        values = (moved(self.parameter, step) for step in (STEP, -STEP))
        self._above, self._below = (prior.updated({name: value}) for value in values)

    def __call__(self, fields: Array) -> Array:
        return (self._above.precision(fields) - self._below.precision(fields)) / (2 * STEP)

    def rows(self) -> sparse.csr_array | None:
        """This rank's, where Q′ is sparse. In the smoothness it never is."""
        above, below = self._above.precision_matrix(), self._below.precision_matrix()
        if above is None or below is None:
            return None
        return (owned_rows(above) - owned_rows(below)) / (2 * STEP)


class Traces:
    """From `expectations()`: an A with AAᵀ ≈ C − Σ, and the mean squared residuals."""

    def __init__(self, problem: Linearised, expectations: Expectations) -> None:
        self.problem, self.layout, self._expect = problem, problem.layout, expectations

    @cached_property
    def _expectations(self) -> tuple[Array, Array]:
        return self._expect()

    def roughness(self, derivative: PrecisionDerivative) -> float:
        """tr((C − Σ) Q′)."""
        fits = self._expectations[0]
        return float(self.layout.dot(fits, derivative(fits)).sum())

    def squares(self, part: slice) -> float:
        """tr(I − JΣJᵀ), over one set of the data."""
        return float(self._expectations[1][part].sum())


class SparseTraces(Traces):
    """Exact ones, from the entries of C and Σ that meet those of Q and JᵀJ."""

    def __init__(
        self,
        problem: Linearised,
        expectations: Expectations,
        Q: sparse.csr_array,
        Sigma: sparse.csr_array,
    ) -> None:
        super().__init__(problem, expectations)
        self._Q, self.Sigma = Q, Sigma
        self.resolved: Array = Sigma.multiply(problem.gram).sum(axis=1)  # diag(ΣJᵀJ)

    @cached_property
    def _reduction(self) -> sparse.csr_array | None:
        """C − Σ on Q's pattern, unless Q is so ill-conditioned that its entries cannot tell."""
        try:
            C = Cholesky(self.layout, self._Q).inverse_on(self._Q)
        except SolveError:
            return None
        size = np.sqrt(total(self.layout.comm, np.sum((C.data * self._Q.data) ** 2)))
        return C - self.Sigma if size * np.finfo(float).eps / STEP < ROUND_OFF else None

    def roughness(self, derivative: PrecisionDerivative) -> float:
        parameter, comm = derivative.parameter, self.layout.comm
        if parameter.role == "amplitude":  # Q′ is a multiple of Q, and (C − Σ) Q = ΣJᵀJ
            governed = parameter.indicator(self.problem.prior.space)[:, 0]
            return -2 * parameter.power * float(total(comm, governed @ self.resolved))
        if (rows := derivative.rows()) is None or self._reduction is None:
            return super().roughness(derivative)
        return float(total(comm, self._reduction.multiply(rows).sum()))

    def squares(self, part: slice) -> float:
        count, resolved = part.stop - part.start, self.resolved
        if count < self.problem.size and (J := self.problem.jacobian) is not None:
            resolved = self.Sigma.multiply(gram_of(self.layout, J[part]))
        return float(count - total(self.layout.comm, resolved.sum()))
