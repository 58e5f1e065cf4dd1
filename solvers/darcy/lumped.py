"""The mixed system with a diagonal M: u = D (f − B p), where BᵀD B p = BᵀD f − h and D = M⁻¹."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fespde import Array, FieldSpace, InputError
from fespde.sparse import (
    Ghosts,
    Matrix,
    Multigrid,
    SmallCholesky,
    Sparsity,
    kernel,
    owned_rows,
    to_petsc,
)

from .elements import Elements

# Up to this many entries, by dimension, a factorisation repays itself within a few solves.
FACTORISE_UP_TO = {1: np.inf, 2: 750_000, 3: 100_000}
# A mesh with this share of the volume of a cube about it has little fill. It is factorised whatever
# its size, if multigrid takes this many iterations.
THIN, PATIENCE = 0.02, 60


class LumpedSystem:
    def __init__(
        self, space: FieldSpace, elements: Elements, B: Matrix, options: Mapping[str, Any]
    ) -> None:
        assert elements.weights is not None
        comm, d, P = space.comm, space.mesh.dimension, elements.P
        self.components, self.weights = d, elements.weights
        self.B, self.elements = B, elements
        self.loaded = bool(comm.allreduce(np.count_nonzero(elements.f)))
        self.P = None if P is None else Matrix(comm, P, space.layout.size)
        self.schur = Schur(comm, elements.B, d, len(elements.h))
        pattern = self.schur.pattern
        small = comm.allreduce(len(pattern.indices)) <= FACTORISE_UP_TO[d]
        method = options.get("pc_type", "cholesky" if small else "gamg")
        unused = [
            key for key in options if not key.startswith(("pc_type", "pc_gamg_", "ksp_max_it"))
        ]
        if unused or method not in ("cholesky", "gamg"):
            raise InputError(
                "solver_options: the lumped system takes pc_type 'cholesky' or 'gamg', ksp_max_it "
                f"and pc_gamg_*, not '{unused[0] if unused else method}'. With lumped = false, all "
                "of PETSc's options apply."
            )
        thin = space.volume < THIN * np.ptp(space.mesh.bounds, axis=1).max() ** d
        patience = PATIENCE if thin and "pc_type" not in options else None
        self.method = (
            Multigrid(pattern, options, patience) if method == "gamg" else SmallCholesky(pattern)
        )

    @property
    def iterations(self) -> int:
        return self.method.iterations if isinstance(self.method, Multigrid) else 0

    def at(self, field: Array) -> "LumpedOperator":
        return LumpedOperator(self, field)

    def sample(self, fields: Array) -> Array:
        return np.ascontiguousarray(fields) if self.P is None else self.P @ fields


class LumpedOperator:
    def __init__(self, system: LumpedSystem, field: Array) -> None:
        self._system, self.load = system, system.elements.f[:, None] if system.loaded else None
        self._D = np.exp(system.sample(field[:, None])[:, 0]) / system.weights
        self._repeated = np.repeat(self._D, system.components)
        self._solver = system.method.solver(system.schur.entries(self._D))

    def solve(
        self,
        f: Array | None,
        h: Array,
        tolerance: float,
        guess: Array | None = None,
        velocity: bool = True,
    ) -> tuple[Array | None, Array]:
        B, D = self._system.B, self._repeated
        b = -h
        if f is not None:
            b += B.transposed_times(D[:, None] * f)
        p = self._solver.solve(b, tolerance, guess)
        if not velocity:
            return None, p
        return B.residual(np.zeros((B.size, p.shape[1])) if f is None else f, p, D), p

    def forcing(self, u: Array, directions: Array) -> Array:
        force = u.reshape(len(self._D), -1) / self._D[:, None]
        changes = self._system.sample(directions)
        return (force[:, :, None] * changes[:, None, :]).reshape(len(u), changes.shape[1])

    def forcing_transposed(self, u: Array, multipliers: Array) -> Array:
        shape = len(self._D), self._system.components
        products = np.einsum("ia,iak->ik", u.reshape(shape), multipliers.reshape(*shape, -1))
        products /= self._D[:, None]
        P = self._system.P
        return np.asarray(products if P is None else P.transposed_times(products))


class Schur:
    """This rank's rows of BᵀD B, for one B and any D. A pressure that B ignores gets a unit row."""

    def __init__(self, comm: MPI.Comm, B: sparse.csr_array, components: int, size: int) -> None:
        parts = [B[a::components] for a in range(components)]
        graph: Any = sum(abs(part) for part in parts)
        graph.data[:] = 1.0
        forward = to_petsc(comm, graph, size)
        backward = forward.transpose(type(forward)())
        square = backward.matMult(forward)
        touching, rows = owned_rows(backward), owned_rows(square)
        for matrix in (forward, backward, square):
            matrix.destroy()
        start = sum(comm.allgather(size)[: comm.rank])
        self.pattern = Sparsity(comm, rows + sparse.eye_array(*rows.shape, k=start, format="csr"))
        self._ignored = self.pattern.diagonal[np.diff(touching.indptr) == 0]

        # The velocity nodes that touch this rank's pressures, each with the whole of its rows.
        self._nodes = Ghosts(comm, graph.shape[0], touching.indices)
        graph = self._nodes.extend_rows(graph)
        places = graph.tocoo().coords
        self._gradients = np.zeros((graph.nnz, 3))
        for a, part in enumerate(parts):
            self._gradients[:, a] = self._nodes.extend_rows(part)[places]
        # A pressure that no owned row reaches is summed into a spare slot, and never read.
        halo = self.pattern.halo
        columns = np.full(graph.nnz, halo.extended_size, np.uint32)
        reached = np.isin(graph.indices, halo.numbers)
        columns[reached] = halo.local(graph.indices[reached])
        self._by_node = graph.indptr.astype(np.uint32), columns
        shape = graph.shape[0], halo.extended_size + 1
        twins = sparse.csr_array((np.arange(graph.nnz), columns, graph.indptr), shape).tocsc()
        self._by_pressure = tuple(
            a.astype(np.uint32) for a in (twins.indptr, twins.indices, twins.data)
        )

    def entries(self, D: Array) -> Array:
        pattern, data = self.pattern, np.empty(len(self.pattern.indices))
        rows, D = (pattern.indptr, pattern.indices), self._nodes.extend(D)
        _weighted_square(self._by_pressure, self._by_node, self._gradients, D, rows, data)
        if len(self._ignored):
            data[self._ignored] = data[pattern.diagonal].mean() or 1.0
        return data


@kernel
def _weighted_square(by_pressure: Any, by_node: Any, G: Any, D: Any, rows: Any, data: Any) -> None:
    (down, nodes, twins), (across, pressures), (indptr, indices) = by_pressure, by_node, rows
    work = np.zeros(len(down) - 1)
    for j in range(len(indptr) - 1):
        for t in range(down[j], down[j + 1]):
            i, own = nodes[t], twins[t]
            x, y, z = D[i] * G[own, 0], D[i] * G[own, 1], D[i] * G[own, 2]
            for e in range(across[i], across[i + 1]):
                work[pressures[e]] += x * G[e, 0] + y * G[e, 1] + z * G[e, 2]
        for e in range(indptr[j], indptr[j + 1]):
            data[e], work[indices[e]] = work[indices[e]], 0.0
