"""The shell problem's gradient in plain Firedrake: a mixed form, fieldsplit, GAMG and pyadjoint.

It has the same tolerance as fespde, the least quadrature that suits the elements, and a solver that
is built once. VertexOnlyMesh cannot place points in curved hexahedra, so it borrows fespde's probe.
"""

import firedrake as fd
import numpy as np
from firedrake import div, dot
from firedrake.adjoint import (
    Control,
    compute_derivative,
    continue_annotation,
    get_working_tape,
    pause_annotation,
)

import fespde

OPTIONS = {
    "mat_type": "nest",
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "sor"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "gamg"},
}


def plain_gradient(space, points, data, tolerance):
    """The function from a field to the gradient of ½‖velocities − data‖²."""
    domain = space.mesh.domain
    V = fd.VectorFunctionSpace(domain, "CG", 2)
    W = V * fd.FunctionSpace(domain, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    x, state, n = fd.Function(space.function_space), fd.Function(W), fd.FacetNormal(domain)
    dx, wall = fd.dx(degree=5), fd.ds(space.mesh.boundary("inner"), degree=5)
    a = (fd.exp(-x) * dot(u, v) - div(v) * p - div(u) * q) * dx
    a += (dot(v, n) * p + dot(u, n) * q) * wall
    problem = fd.LinearVariationalProblem(a, -q * dx, state)
    solver = fd.LinearVariationalSolver(
        problem, solver_parameters=OPTIONS | {"ksp_rtol": tolerance}
    )
    probe = fespde.Probe(V, points)

    def gradient(field):
        x.dat.data_wo[:] = field
        x.create_block_variable()
        get_working_tape().clear_tape()
        continue_annotation()
        control = Control(x)
        solver.solve()
        pause_annotation()
        misfit = probe.evaluate(state.dat[0].data_ro.ravel()) - data
        load = fd.Cofunction(W.dual())
        load.dat[0].data_wo[:] = probe.adjoint(misfit).reshape(-1, 3)
        return np.array(compute_derivative(state, control, adj_value=load).dat.data_ro)

    return gradient
