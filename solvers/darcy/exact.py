"""The exactly integrated mixed system, solved by PETSc.

PETSc sees it scaled, so that M and the Schur complement have unit diagonals. The norm of a residual
then has no units and does not favour permeable ground.
"""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from fespde import Array, FieldSpace, SolveError
from fespde.sparse import Matrix, owned_rows, petsc_options, to_petsc

from .elements import Elements

PREFIX = "darcy_"
OPTIONS = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 60,
    "ksp_max_it": 1000,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_velocity_ksp_type": "chebyshev",
    "fieldsplit_velocity_ksp_max_it": 3,
    "fieldsplit_velocity_ksp_norm_type": "none",
    "fieldsplit_velocity_ksp_convergence_test": "skip",
    "fieldsplit_velocity_pc_type": "none",
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "gamg",
    "fieldsplit_pressure_pc_gamg_coarse_eq_limit": 500,
    "fieldsplit_pressure_pc_gamg_threshold": 0.02,
    "fieldsplit_pressure_pc_gamg_aggressive_coarsening": 0,
    "fieldsplit_pressure_mg_levels_ksp_type": "richardson",
    "fieldsplit_pressure_mg_levels_pc_type": "sor",
    # For pc_type "lu": a saddle point needs pivots, and room for them.
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 300,
}


class ExactSystem:
    def __init__(
        self, space: FieldSpace, elements: Elements, B: Matrix, options: Mapping[str, Any]
    ) -> None:
        self.space, self.elements, self.iterations = space, elements, 0
        self.options = {**OPTIONS, **options}
        self.B = to_petsc(space.comm, elements.B, len(elements.h))
        # A held pressure has no column in B, so it gets the equation −p = 0.
        held = -elements.held.astype(float)
        C = sparse.diags_array(held, offsets=B.halo.start, shape=(len(held), B.halo.global_size))
        self.C = to_petsc(space.comm, sparse.csr_array(C), len(held))

        V, F = elements.V, space.function_space
        self.x, self.direction = fd.Function(F), fd.Function(F)
        self.u, self.multiplier = fd.Function(V), fd.Function(V)
        # The components of a Lagrange velocity share one matrix.
        W = V if V.block_size == 1 else fd.FunctionSpace(space.mesh.domain, "CG", 2)
        resistance, dx = fd.exp(-self.x), fd.dx(degree=5)
        self.mass = resistance * fd.inner(fd.TrialFunction(W), fd.TestFunction(W)) * dx
        self.forcing = resistance * self.direction * fd.inner(self.u, fd.TestFunction(V)) * dx
        self.gradient = resistance * fd.TestFunction(F) * fd.inner(self.u, self.multiplier) * dx

    def at(self, field: Array) -> "ExactOperator":
        PETSc.garbage_cleanup(self.B.comm)  # in parallel, dropped operators wait for this call
        return ExactOperator(self, field)

    def assemble(self, form: Any, values: Mapping[Any, Array]) -> Array:
        for function, dofs in values.items():
            function.dat.data_wo.reshape(-1)[:] = dofs
        return np.array(fd.assemble(form).dat.data_ro).ravel()


class ExactOperator:
    def __init__(self, system: ExactSystem, field: Array) -> None:
        self._system, self._field = system, field.copy()
        e, comm = system.elements, system.B.comm
        system.x.dat.data_wo[:] = field
        M = fd.assemble(system.mass, mat_type="aij").petscmat
        self.load = e.f[:, None]
        self._open = 1.0 if e.closed is None else 1.0 - e.closed
        if e.inflow is not None and e.closed is not None:
            inflow, force = M.createVecs()
            inflow.array_w[:] = e.inflow
            M.mult(inflow, force)
            self.load = self.load - force.array_r[:, None]
            rows = np.flatnonzero(e.closed) + M.getOwnershipRange()[0]
            M.zeroRowsColumns(rows.astype(PETSc.IntType))

        s = _inverse_root(M.getDiagonal())
        M.diagonalScale(s, s)
        B, components = system.B.copy(), e.V.block_size
        self._s = B.createVecLeft()
        self._s.array_w[:] = np.repeat(s.array_r, components)
        B.diagonalScale(L=self._s)
        Bt = B.transpose(PETSc.Mat())
        S = Bt.matMult(B)
        S.axpy(-1.0, system.C)
        self._t = t = _inverse_root(S.getDiagonal())
        B.diagonalScale(R=t)
        Bt.diagonalScale(L=t)
        S.diagonalScale(t, t)
        S.scale(-1.0)
        constant = t.copy()
        constant.reciprocal()
        constant.normalize()
        S.setNearNullSpace(PETSc.NullSpace().create(vectors=[constant], comm=comm))

        split = system.options["pc_type"] == "fieldsplit"
        if split:
            M = _repeat(M, components)
        else:  # other preconditioners need the entries
            rows = sparse.kron(owned_rows(M), sparse.eye_array(components), format="csr")
            M = to_petsc(system.space.comm, rows, len(e.f))
        A = PETSc.Mat().createNest([[M, B], [Bt, system.C]], comm=comm)
        self._b, self._y = A.createVecs()
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(A if split else A.convert("aij", PETSc.Mat()))
        if split:
            ksp.pc.setType("fieldsplit")
            ksp.pc.setFieldSplitIS(*zip(("velocity", "pressure"), A.getNestISs()[0], strict=True))
            ksp.pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
            ksp.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, S)

    def solve(
        self,
        f: Array | None,
        h: Array,
        tolerance: float,
        guess: Array | None = None,
        velocity: bool = True,
    ) -> tuple[Array, Array]:
        s, t, ksp = self._s.array_r * self._open, self._t.array_r, self._ksp
        u, p = np.empty((len(s), h.shape[1])), np.empty(h.shape)
        ksp.setTolerances(rtol=tolerance, atol=1e-300)
        for k in range(h.shape[1]):
            self._b.array_w[:] = np.concatenate([0 * s if f is None else s * f[:, k], t * h[:, k]])
            with petsc_options(ksp, PREFIX, self._system.options):
                ksp.solve(self._b, self._y)
            self._system.iterations = ksp.getIterationNumber()
            if ksp.getConvergedReason() < 0:
                raise SolveError(f"the solve did not converge (reason {ksp.getConvergedReason()}).")
            u[:, k], p[:, k] = s * self._y.array_r[: len(s)], t * self._y.array_r[len(s) :]
        return u, p

    def forcing(self, u: Array, directions: Array) -> Array:
        return self._assemble(self._system.forcing, u, self._system.direction, directions)

    def forcing_transposed(self, u: Array, multipliers: Array) -> Array:
        return self._assemble(self._system.gradient, u, self._system.multiplier, multipliers)

    def _assemble(self, form: Any, u: Array, function: fd.Function, batch: Array) -> Array:
        system = self._system
        state = {system.x: self._field, system.u: u}
        return np.column_stack([system.assemble(form, state | {function: c}) for c in batch.T])


def _inverse_root(vector: PETSc.Vec) -> PETSc.Vec:
    vector.sqrtabs()
    vector.reciprocal()
    return vector


def _repeat(M: PETSc.Mat, count: int) -> PETSc.Mat:
    """M on each of `count` interlaced components, without a copy."""
    if count == 1:
        return M
    start, stop = M.getOwnershipRange()
    sets = [
        PETSc.IS().createStride(stop - start, count * start + a, count, comm=M.comm)
        for a in range(count)
    ]
    blocks = [[M if a == b else None for b in range(count)] for a in range(count)]
    return PETSc.Mat().createNest(blocks, sets, sets, comm=M.comm)
