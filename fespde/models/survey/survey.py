"""Many sources and receivers of one symmetric equation."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...errors import InputError, SolveError, unknown_name
from ...fem.probe import Probe
from ...linalg.direct.cholesky import Analysis, Cholesky
from ...linalg.multigrid import DefiniteMatrix
from ...linalg.parallel import Array, total
from ..observations import Observations
from ..protocol import Prediction
from ..tabulated import Tabulated
from .shifts import step_response
from .terms import CellMatrices, Exponent, Term

_LARGEST_LOG = 200.0
_MOST_FACTORED = {1: np.inf, 2: 1_100_000, 3: 60_000}  # nodes, by dimension


class Survey:
    """Readings Σₖ wₖ rᵀ (K(x) + sₖ M(x))⁻¹ q, of sources q at receivers r.

    It takes one factorisation a shift and one solve a pole. Products with the Jacobian take none.

    V: the state's space, of continuous scalar functions.
    terms: the `Term`s that add up to K and M.
    poles: the points where sources and receivers lie.
    readings: (rows, sources, receivers, weights). Entry e adds the response between two poles to
        the datum `rows[e]`, with `weights[e]` for the shifts. Rows count through all the sets.
    shifts: the sₖ. For flow in time, `Survey.step_response` gives them and the weights.
    held: `DirichletBC`s, on whose nodes the response is zero.
    solver: by default "cholesky" where its factor fits on one rank, and else "multigrid".
    """

    linear = False
    step_response = staticmethod(step_response)

    def __init__(
        self,
        space: Any,
        observations: Sequence[Observations],
        V: Any,
        terms: Sequence[Term],
        poles: ArrayLike,
        readings: tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike],
        *,
        shifts: ArrayLike = (0.0,),
        held: Sequence[Any] = (),
        solver: Literal["cholesky", "multigrid"] | None = None,
    ) -> None:
        if solver not in (None, "cholesky", "multigrid"):
            raise InputError(unknown_name("solver", solver, ["cholesky", "multigrid"]))
        self.space, self.observations = space, list(observations)
        self._cells = cells = CellMatrices(V, held)
        self._entries = [cells.of(term) for term in terms]
        self._exponents = [Exponent(space, term, cells.cells) for term in terms]
        shifts = np.ravel(np.asarray(shifts, float))
        if not np.all(np.isfinite(shifts) & (shifts >= 0)):
            raise InputError("the shifts must be finite, and none negative.")
        self._factors = np.where([term.shifted for term in terms], shifts[:, None], 1.0)
        self._require_grounded()

        probe = Probe(V, poles)
        self._probe = sparse.csr_array(probe.matrix @ sparse.diags_array(cells.free))
        data, count = sum(each.size for each in observations), self._probe.shape[0]
        rows, sources, receivers, weights = _checked(readings, data, count, len(shifts))
        self._sources, sources = np.unique(sources, return_inverse=True)
        self._receivers, receivers = np.unique(receivers, return_inverse=True)
        self._shape = len(shifts), len(self._receivers), len(self._sources)
        k, rows = np.broadcast_arrays(np.arange(len(shifts)), rows[:, None])
        columns = np.ravel_multi_index((k, receivers[:, None], sources[:, None]), self._shape)
        entries = weights.ravel(), (rows.ravel(), columns.ravel())
        self._weights = sparse.csr_array(entries, (data, np.prod(self._shape)))

        fits = cells.ghosts.global_size <= _MOST_FACTORED[probe.points.shape[1]]
        self._analysis = Analysis() if solver == "cholesky" or (fits and not solver) else None

    def _require_grounded(self) -> None:
        """A constant response must cost something, or the sources have nowhere to go."""
        comm = self._cells.comm
        if total(comm, np.sum(1 - self._cells.free)):
            return
        sums = total(comm, [[A.data.sum(), np.abs(A.data).sum()] for A in self._entries])
        if np.any(self._factors @ (sums[:, 0] > 1e-12 * sums[:, 1]) == 0):
            raise InputError("nothing holds the response down. Give `held`, or a term in u * v.")

    def predict(self, field: Array, tolerance: float = 1e-10) -> Prediction:
        """Always to round-off: the shifts' weights nearly cancel, and magnify a solve's error."""
        logs = [exponent(field) for exponent in self._exponents]
        if total(self._cells.comm, not all(np.all(np.abs(x) < _LARGEST_LOG) for x in logs)):
            raise SolveError(f"a coefficient's logarithm is NaN or beyond ±{_LARGEST_LOG:g}.")
        return Tabulated(_Responses(self, [np.exp(x) for x in logs]), self.space.layout)

    def _solve(self, entries: Array, loads: Array) -> Array:
        """Each pole's response, on this rank's nodes and their ghosts."""
        cells, A = self._cells, self._cells.assembled(entries)
        if self._analysis:
            responses = Cholesky(cells.ghosts.layout, A, self._analysis).solve(loads)
        else:
            responses = DefiniteMatrix(cells.comm, A).solve(loads, 1e-12) * cells.free[:, None]
        return cells.ghosts.extend(responses)


class _Responses:
    """By reciprocity, a change δA of the matrix changes rᵀA⁻¹q by −(A⁻¹r)ᵀ δA (A⁻¹q)."""

    def __init__(self, survey: Survey, coefficients: Sequence[Array]) -> None:
        self._survey, self._coefficients = survey, coefficients
        self._fields, readings = [], []
        loads = survey._probe.T.toarray(order="C")
        for entries in self._entries(coefficients):
            U = survey._solve(entries, loads)
            self._fields.append((U[:, survey._receivers], U[:, survey._sources]))
            read = survey._probe @ self._fields[-1][1][: survey._cells.ghosts.size]
            readings.append(read[survey._receivers])
        self.values: Array = total(survey._cells.comm, survey._weights @ np.ravel(readings))

    def _entries(self, coefficients: Sequence[Array]) -> Array:
        """Those of each shift's matrix."""
        terms = zip(self._survey._entries, coefficients, strict=True)
        return np.asarray(self._survey._factors @ np.array([A @ c for A, c in terms]))

    def tangent(self, directions: Array) -> Array:
        survey = self._survey
        logs = [exponent(directions) for exponent in survey._exponents]
        changes = np.empty((len(self.values), directions.shape[1]))
        for j in range(directions.shape[1]):
            own = [c * x[:, j] for c, x in zip(self._coefficients, logs, strict=True)]
            shifts = zip(self._entries(own), self._fields, strict=True)
            pairs = [R.T @ (survey._cells.local(entries) @ Q) for entries, (R, Q) in shifts]
            changes[:, j] = -(survey._weights @ np.ravel(pairs))
        return np.asarray(total(survey._cells.comm, changes))

    def adjoint(self, weights: Array) -> Array:
        survey, cells = self._survey, self._survey._cells
        loads = np.empty((len(self._coefficients), len(cells.cells.numbers), weights.shape[1]))
        for j, column in enumerate(weights.T):
            pairs = (survey._weights.T @ column).reshape(survey._shape)
            entries = [
                np.einsum("ij,ij->i", (R @ Z)[cells.rows], Q[cells.columns])
                for Z, (R, Q) in zip(pairs, self._fields, strict=True)
            ]
            terms = zip(survey._entries, survey._factors.T @ np.array(entries), strict=True)
            loads[:, :, j] = np.multiply(self._coefficients, [A.T @ own for A, own in terms])
        parts = zip(survey._exponents, loads, strict=True)
        return np.asarray(-sum(exponent.transposed(own) for exponent, own in parts))


def _checked(readings: Sequence[ArrayLike], data: int, poles: int, shifts: int) -> list[Any]:
    *numbers, weights = map(np.asarray, readings)
    limits = {"rows": data, "sources": poles, "receivers": poles}
    for (name, limit), own in zip(limits.items(), numbers, strict=True):
        whole = own.dtype.kind in "iu" and own.shape == (numbers[0].size,)
        if not whole or np.any((own < 0) | (own >= limit)):
            raise InputError(f"the {name} are whole numbers from 0 to {limit - 1}, one an entry.")
    if weights.shape != (len(numbers[0]), shifts) or not np.isfinite(weights).all():
        raise InputError(f"give each of the {len(numbers[0])} entries {shifts} finite weight(s).")
    if len(unread := np.setdiff1d(np.arange(data), numbers[0])):
        raise InputError(f"no entry adds to row {unread[0]} of the data. Give every row one.")
    return [*numbers, weights]
