"""The mixed system with a lumped M: u = D (f − B p), where BᵀD B p = BᵀD f − h and D = M⁻¹.

The velocity's components share their nodes, so M has a block for each node, whatever the tensor.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse

from fespde import Array, InputError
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

from ..medium import Medium
from ..tensors import Exponential, exponential
from .elements import Elements

# Up to this many entries, by dimension, a factorisation repays itself within a few solves.
FACTORISE_UP_TO = {1: np.inf, 2: 750_000, 3: 100_000}
# A mesh with this share of the volume of a cube about it has little fill. It is factorised whatever
# its size, if multigrid takes this many iterations.
THIN, PATIENCE = 0.02, 60


class LumpedSystem:
    def __init__(
        self, medium: Medium, elements: Elements, B: Matrix, options: Mapping[str, Any]
    ) -> None:
        assert elements.weights is not None
        self.medium, space = medium, medium.space
        comm, d, P = space.comm, space.mesh.dimension, elements.P
        self.components, self.weights = d, elements.weights
        self.B, self.elements = B, elements
        self.loaded = bool(comm.allreduce(np.count_nonzero(elements.f)))
        self.P = None if P is None else Matrix(comm, P, space.layout.size)
        self.S = None if elements.S is None else Matrix(comm, elements.S, space.layout.size)
        self._shape = np.eye(
            d
        )  # the inverse of the given anisotropy, as its mean about each sample
        if medium.anisotropy is not None:
            element = elements.samples.ufl_element()
            v = fd.TestFunction(fd.TensorFunctionSpace(space.mesh.domain, element))
            sums = fd.assemble(fd.inner(fd.inv(medium.anisotropy), v) * elements.rule).dat.data_ro
            self._shape = sums.reshape(-1, d, d) / self.weights[:, None, None]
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

    def at(self, logs: Sequence[Array]) -> "LumpedOperator":
        sampled = [self.sample(x[:, None])[:, 0] for x in logs]
        if self.medium.entries:
            return BlockOperator(self, exponential(self.medium.entries, [-x for x in sampled]))
        if self.medium.isotropic and not self.S:
            return DiagonalOperator(self, np.exp(sampled[0]) / self.weights)
        values = np.exp(-sampled[0])[:, None, None] * self._shape
        return BlockOperator(self, Exponential(values, values[..., None]))

    def sample(self, fields: Array) -> Array:
        return np.ascontiguousarray(fields) if self.P is None else self.P @ fields

    def sample_transposed(self, loads: Array) -> Array:
        return loads if self.P is None else self.P.transposed_times(loads)

    def lump(self, values: Array, transposed: bool = False) -> Array:
        """From an array at each sample, to one at each node of the velocity."""
        flat: Array = values.reshape(len(values), math.prod(values.shape[1:]))
        if self.S:
            flat = self.S.transposed_times(flat) if transposed else self.S @ flat
        else:
            flat = self.weights[:, None] * flat
        return flat.reshape(len(flat), *values.shape[1:])


class LumpedOperator(ABC):
    def __init__(self, system: LumpedSystem, D: Array) -> None:
        self._system, self.load = system, system.elements.f[:, None] if system.loaded else None
        self._D, self._solver = D, system.method.solver(system.schur.entries(D))

    def solve(
        self,
        f: Array | None,
        h: Array,
        tolerance: float,
        guess: Array | None = None,
        velocity: bool = True,
    ) -> tuple[Array | None, Array]:
        B, b = self._system.B, -h
        if f is not None:
            b += B.transposed_times(self._flow(f))
        p = self._solver.solve(b, tolerance, guess)
        if not velocity:
            return None, p
        return self._velocity(np.zeros((B.size, p.shape[1])) if f is None else f, p), p

    @abstractmethod
    def forcing(self, u: Array, directions: Sequence[Array]) -> Array:
        """−δM u, for a batch of changes in each logarithm."""

    @abstractmethod
    def forcing_transposed(self, u: Array, multipliers: Array) -> list[Array]: ...

    @abstractmethod
    def _flow(self, f: Array) -> Array:
        """D f."""

    def _velocity(self, f: Array, p: Array) -> Array:
        return self._flow(f - self._system.B @ p)


class DiagonalOperator(LumpedOperator):
    """D is a number at each node."""

    def __init__(self, system: LumpedSystem, D: Array) -> None:
        super().__init__(system, D)
        self._repeated = np.repeat(D, system.components)

    def forcing(self, u: Array, directions: Sequence[Array]) -> Array:
        force = u.reshape(len(self._D), -1) / self._D[:, None]
        changes = self._system.sample(directions[0])
        return (force[:, :, None] * changes[:, None, :]).reshape(len(u), changes.shape[1])

    def forcing_transposed(self, u: Array, multipliers: Array) -> list[Array]:
        shape = len(self._D), self._system.components
        products = np.einsum("ia,iak->ik", u.reshape(shape), multipliers.reshape(*shape, -1))
        products /= self._D[:, None]
        return [self._system.sample_transposed(products)]

    def _flow(self, f: Array) -> Array:
        return self._repeated[:, None] * f

    def _velocity(self, f: Array, p: Array) -> Array:
        return self._system.B.residual(f, p, self._repeated)


class BlockOperator(LumpedOperator):
    """D is a matrix at each node. `resistance` is K⁻¹ at the samples, with its slopes by −x."""

    def __init__(self, system: LumpedSystem, resistance: Exponential) -> None:
        super().__init__(system, np.asarray(np.linalg.inv(system.lump(resistance.values)), float))
        samples, d, _, logs = resistance.slopes.shape
        self._falls = resistance.slopes.reshape(samples, d * d, logs)
        self._shape = len(self._D), d

    def forcing(self, u: Array, directions: Sequence[Array]) -> Array:
        system, count = self._system, directions[0].shape[1]
        changes = np.stack([system.sample(each) for each in directions], axis=1)
        blocks = system.lump(self._falls @ changes).reshape(*self._D.shape, count)
        forces: Array = np.einsum("iabk,ib->iak", blocks, u.reshape(self._shape))
        return forces.reshape(len(u), count)

    def forcing_transposed(self, u: Array, multipliers: Array) -> list[Array]:
        system, (nodes, d), count = self._system, self._shape, multipliers.shape[1]
        outer = multipliers.reshape(nodes, d, 1, count) * u.reshape(nodes, 1, d, 1)
        sums = system.lump(outer.reshape(nodes, d * d, count), transposed=True)
        products = self._falls.transpose(0, 2, 1) @ sums
        return [system.sample_transposed(each) for each in products.transpose(1, 0, 2)]

    def _flow(self, f: Array) -> Array:
        return (self._D @ f.reshape(*self._shape, f.shape[1])).reshape(f.shape)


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
        if D.ndim == 3:  # blocks, which like the gradients are padded to 3D
            D = np.pad(D, [(0, 0), *[(0, 3 - D.shape[1])] * 2])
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
            a, b, c = G[own, 0], G[own, 1], G[own, 2]
            if D.ndim == 1:  # settled when the kernel is compiled
                x, y, z = D[i] * a, D[i] * b, D[i] * c
            else:
                x = D[i, 0, 0] * a + D[i, 0, 1] * b + D[i, 0, 2] * c
                y = D[i, 1, 0] * a + D[i, 1, 1] * b + D[i, 1, 2] * c
                z = D[i, 2, 0] * a + D[i, 2, 1] * b + D[i, 2, 2] * c
            for e in range(across[i], across[i + 1]):
                work[pressures[e]] += x * G[e, 0] + y * G[e, 1] + z * G[e, 2]
        for e in range(indptr[j], indptr[j + 1]):
            data[e], work[indices[e]] = work[indices[e]], 0.0
