"""A survey's matrices, and their solves for every pole."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...errors import SolveError
from ...linalg.direct.cholesky import Analysis, Cholesky
from ...linalg.halo import Ghosts
from ...linalg.multigrid import DefiniteMatrix
from ...linalg.parallel import Array, Layout, total
from .terms import Pieces

_MOST_FACTORED = {1: np.inf, 2: 1_100_000, 3: 200_000}  # nodes, by dimension


class System:
    """The sum of all pieces, each times a coefficient, on V's nodes and then the terminals.

    A rank holds its own cells' share as the entries at `rows` and `columns`, which count its own
    nodes and then their ghosts. The last rank owns the terminals.
    """

    def __init__(
        self, V: Any, pieces: Sequence[Pieces], terminals: int, solver: str | None
    ) -> None:
        self.comm = comm = V.mesh().comm
        owned = V.dof_dset.size + terminals * (comm.rank == comm.size - 1)
        self.ghosts = ghosts = Ghosts(comm, owned, np.hstack([p.nodes.ravel() for p in pieces]))
        size, nodes = ghosts.extended_size, [ghosts.local(p.nodes).astype(np.int64) for p in pieces]
        keys = np.hstack([(own[:, :, None] * size + own[:, None, :]).ravel() for own in nodes])
        distinct = np.unique(keys)
        self.rows, self.columns = np.array(np.divmod(distinct, size), np.int32)
        self._starts = np.searchsorted(self.rows, np.arange(size + 1)).astype(np.int32)
        lengths = np.repeat([own.shape[1] ** 2 for own in nodes], [*map(len, nodes)])
        entries = np.hstack([p.matrices.ravel() for p in pieces]), np.searchsorted(distinct, keys)
        # From the pieces' coefficients to the entries.
        self.pieces = sparse.csc_array(
            (*entries, np.r_[0, np.cumsum(lengths)]), (len(distinct), len(lengths))
        )
        fits = ghosts.global_size <= _MOST_FACTORED[V.mesh().topological_dimension]
        lean = V.mesh().topological_dimension < 3 and ghosts.global_size < 100_000
        self._analysis = Analysis(lean) if solver == "cholesky" or (fits and not solver) else None

    def share(self, coefficients: Array) -> sparse.csr_array:
        entries = self.pieces @ coefficients, self.columns, self._starts
        return sparse.csr_array(entries, (self.ghosts.extended_size,) * 2)

    def solve(
        self, shares: Sequence[sparse.csr_array], loads: Any, levels: Any, free: Array
    ) -> Array:
        """The responses (matrices, nodes and ghosts, poles) to sparse `loads`.

        Nodes that are not `free` are at their sparse `levels`. These three are whole on each rank.
        """
        numbers, size = self.ghosts.numbers, self.ghosts.global_size
        U = np.empty((len(shares), len(numbers), loads.shape[1]))
        kept = sparse.diags_array(free)

        def everywhere(share: sparse.csr_array) -> sparse.coo_array:
            places = numbers[self.rows], numbers[self.columns]
            return sparse.coo_array((share.data, places), (size, size))

        if not self._analysis:
            own = self.ghosts.layout.owned
            for k, share in enumerate(shares):
                parts = np.split(np.arange(size), self.ghosts.layout.offsets[1:-1])
                whole = everywhere(share).tocsr()
                A = sum(self.comm.alltoall([whole[rows] for rows in parts]))
                right = (loads[own] - A @ levels).toarray() * free[own, None]
                A = sparse.diags_array(free[own]) @ A @ kept + _held(free)[own]
                found = DefiniteMatrix(self.comm, sparse.csr_array(A)).solve(right, 1e-9)
                U[k] = self.ghosts.extend(found * free[own, None] + levels[own].toarray())
            return U

        # Each rank factorises whole matrices. With fewer of those than ranks, they share the poles.
        ranks, wanted = self.comm.size, self.comm.allgather(numbers)
        cuts = np.linspace(0, U.shape[2], max(ranks // len(shares), 1) + 1).astype(int)
        tasks = [*product(range(len(shares)), map(slice, cuts[:-1], cuts[1:]))]
        for first in range(0, len(tasks), ranks):
            turn = tasks[first : first + ranks]
            sent = [everywhere(shares[k]) for k, _ in turn] + [None] * (ranks - len(turn))
            parts, answers = _exchange(self.comm, sent), [None] * ranks
            if self.comm.rank < len(turn):
                poles = turn[self.comm.rank][1]
                found = self._directly(parts, loads[:, poles], levels[:, poles], free)
                answers = [found if found is None or ranks == 1 else found[i] for i in wanted]
            for (k, poles), answer in zip(turn, _exchange(self.comm, answers), strict=False):
                if answer is None:
                    raise SolveError("the survey's matrix is not positive definite.")
                U[k, :, poles] = answer
        return U

    def _directly(self, parts: Sequence[Any], loads: Any, levels: Any, free: Array) -> Array | None:
        held = np.arange(len(free))
        i, j = (np.hstack([*(part.coords[axis] for part in parts), held]) for axis in (0, 1))
        entries = np.hstack([*(part.data for part in parts), np.zeros(len(free))])
        right = (loads - sum(part @ levels for part in parts)).toarray() * free[:, None]
        entries *= free[i] * free[j]
        entries[-len(free) :] = 1 - free
        A, alone = sparse.csr_array((entries, (i, j))), Layout(MPI.COMM_SELF, len(free))
        try:
            return np.asarray(Cholesky(alone, A, self._analysis).solve(right) + levels)
        except SolveError:
            return None

    def floats(self, coefficients: Array) -> bool:
        """Whether a constant response costs nothing."""
        entries = self.pieces @ coefficients
        net, gross = total(self.comm, [entries.sum(), np.abs(entries).sum()])
        return bool(net <= 1e-14 * gross)


def _held(free: Array) -> sparse.csr_array:
    return sparse.diags_array(1 - free, format="csr")


def _exchange(comm: MPI.Comm, parts: list[Any]) -> list[Any]:
    return comm.alltoall(parts) if comm.size > 1 else parts
