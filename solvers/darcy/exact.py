"""The exactly integrated mixed system, solved by PETSc.

PETSc sees it scaled, so that M and the Schur complement have unit diagonals. The norm of a residual
then has no units and does not favour permeable ground.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElement
from firedrake.petsc import PETSc
from scipy import sparse

from fespde import Array, SolveError
from fespde.sparse import Matrix, owned_rows, petsc_options, to_petsc

from ..medium import Medium
from ..tensors import exponential
from .elements import Elements

DEGREE = 5  # of the quadrature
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


class _Resistance:
    """K⁻¹ in UFL as `value`, and minus its derivative by each logarithm as `falls`."""

    def __init__(self, medium: Medium) -> None:
        self._x, A = fd.Function(medium.space.function_space), medium.anisotropy
        self.value = fd.exp(-self._x) * (1 if A is None else fd.inv(A))
        self.falls = [self.value]

    def move_to(self, logs: Sequence[Array]) -> None:
        _write([self._x], logs)


class _Tensor:
    """The same for an unknown tensor, whose exponential is taken at the quadrature points."""

    def __init__(self, medium: Medium) -> None:
        domain, self._medium = medium.mesh.domain, medium
        element = FiniteElement("Quadrature", domain.ufl_cell(), DEGREE, quad_scheme="default")
        self._x = fd.Function(medium.space.function_space)
        self._at_points = fd.Function(fd.FunctionSpace(domain, element))
        tensors = fd.TensorFunctionSpace(domain, element)
        self.value, self.falls = fd.Function(tensors), [fd.Function(tensors) for _ in medium.logs]
        self._logs: Sequence[Array] = ()

    def move_to(self, logs: Sequence[Array]) -> None:
        if logs is self._logs:
            return
        self._logs, sampled = logs, []
        for entry in logs:
            _write([self._x], [entry])
            sampled.append(-self._at_points.interpolate(self._x).dat.data_ro)
        values, slopes = exponential(self._medium.entries, sampled)
        _write([self.value, *self.falls], [values, *np.moveaxis(slopes, -1, 0)])


class ExactSystem:
    def __init__(
        self, medium: Medium, elements: Elements, B: Matrix, options: Mapping[str, Any]
    ) -> None:
        self.space = space = medium.space
        self.elements, self.iterations = elements, 0
        self.options = {**OPTIONS, **options}
        self.B = to_petsc(space.comm, elements.B, len(elements.h))
        # A held pressure has no column in B, so it gets the equation −p = 0.
        held = -elements.held.astype(float)
        C = sparse.diags_array(held, offsets=B.halo.start, shape=(len(held), B.halo.global_size))
        self.C = to_petsc(space.comm, sparse.csr_array(C), len(held))

        V, F = elements.V, space.function_space
        K = self.resistance = (_Tensor if medium.entries else _Resistance)(medium)
        self.directions = [fd.Function(F) for _ in K.falls]
        self.u, self.multiplier = fd.Function(V), fd.Function(V)
        # In isotropic ground, the components of a Lagrange velocity share one matrix.
        self.copies = V.block_size if medium.isotropic else 1
        W = V if self.copies == 1 else fd.FunctionSpace(space.mesh.domain, "CG", 2)
        dx, v, w = fd.dx(degree=DEGREE), fd.TestFunction(V), fd.TestFunction(F)
        self.mass = fd.inner(K.value * fd.TrialFunction(W), fd.TestFunction(W)) * dx
        fall = sum(change * each for change, each in zip(self.directions, K.falls, strict=True))
        self.forcing = fd.inner(fall * self.u, v) * dx
        self.gradients = [w * fd.inner(each * self.u, self.multiplier) * dx for each in K.falls]

    def at(self, logs: Sequence[Array]) -> "ExactOperator":
        PETSc.garbage_cleanup(self.B.comm)  # in parallel, dropped operators wait for this call
        return ExactOperator(self, logs)


class ExactOperator:
    def __init__(self, system: ExactSystem, logs: Sequence[Array]) -> None:
        self._system, self._logs = system, [x.copy() for x in logs]
        e, comm = system.elements, system.B.comm
        system.resistance.move_to(self._logs)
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
        B, components = system.B.copy(), system.copies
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

    def forcing(self, u: Array, directions: Sequence[Array]) -> Array:
        system, columns = self._system, []
        system.resistance.move_to(self._logs)
        _write([system.u], [u])
        for changes in zip(*(batch.T for batch in directions), strict=True):
            _write(system.directions, changes)
            columns.append(_vector(system.forcing))
        return np.column_stack(columns)

    def forcing_transposed(self, u: Array, multipliers: Array) -> list[Array]:
        system, columns = self._system, []
        system.resistance.move_to(self._logs)
        _write([system.u], [u])
        for multiplier in multipliers.T:
            _write([system.multiplier], [multiplier])
            columns.append([_vector(form) for form in system.gradients])
        return [np.column_stack(each) for each in zip(*columns, strict=True)]


def _write(functions: Sequence[fd.Function], values: Sequence[Array]) -> None:
    for function, dofs in zip(functions, values, strict=True):
        function.dat.data_wo.reshape(-1)[:] = dofs.ravel()


def _vector(form: Any) -> Array:
    return np.array(fd.assemble(form).dat.data_ro).ravel()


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
