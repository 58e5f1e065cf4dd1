"""A steady model from the residual of a PDE."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_arguments

from ..errors import InputError, SolveError, unknown_name
from ..fem.mesh import Mesh
from ..fem.probe import Probe
from ..fem.space import FieldSpace
from ..linalg.matrices import multiply, to_petsc
from ..linalg.parallel import Array, Layout, total
from .assembly import read, write
from .equation import Equation, Sensitivity, is_affine
from .linear_solver import Options
from .observations import Observations
from .protocol import Prediction
from .reading import Reading


class PDE:
    """The state u in `state_space` solves residual(u, v, field) = 0 for every test function v.

    bcs: Firedrake's `DirichletBC`s.
    quantities: what can be observed, by name: functions (u, field) that return UFL. "state" and
        "field" are always there.
    guess: where Newton's method first starts, as a UFL expression or a function; by default zero.
    zero_mean: the scalar space, or part of a mixed one, in which the PDE leaves a constant free.
    solver_options: PETSc's options for the linear solves.

    If `state_space` is on another mesh than the field, the field is interpolated to that mesh.
    """

    @no_annotations  # type: ignore[untyped-decorator]
    def __init__(
        self,
        space: FieldSpace,
        observations: Sequence[Observations],
        state_space: Any,
        residual: Callable[[Any, Any, Any], Any],
        bcs: Any = (),
        *,
        quantities: Mapping[str, Callable[[Any, Any], Any]] | None = None,
        guess: Any = None,
        zero_mean: Any = None,
        solver_options: Options | None = None,
    ) -> None:
        self.space, self.observations = space, tuple(observations)
        self._transfer = _Transfer(space, state_space.mesh().unique())
        u, x = firedrake.Function(state_space, name="state"), self._transfer.target
        form = residual(u, firedrake.TestFunction(state_space), x)
        terms = form.integrals() if isinstance(form, ufl.Form) else ()
        if not terms or any(len(extract_arguments(term)) != 1 for term in terms):
            raise InputError(
                "the residual must return a UFL form in which each term holds the test function "
                "v once, such as (inner(grad(u), grad(v)) - f * v) * dx."
            )
        bcs = list(bcs) if isinstance(bcs, Sequence) else [bcs]
        if not all(isinstance(bc, firedrake.DirichletBC) for bc in bcs):
            raise InputError("bcs must be a DirichletBC or a list of them.")
        if zero_mean is not None and getattr(zero_mean, "value_shape", None) != ():
            raise InputError("zero_mean must be a scalar state_space, or a scalar part of it.")
        self._equation = Equation(form, u, bcs, solver_options, zero_mean)
        _require_anchors(space.mesh, state_space, self._equation.jacobian.form, bcs)
        self._sensitivity = Sensitivity(self._equation, x)
        self._guess = read(u if guess is None else u.copy(deepcopy=True).interpolate(guess))
        self._last: list[Array] = []

        # The order of these is that of a linearisation's Jacobians.
        self._variables = [u, x, self._transfer.source]
        known = {"state": lambda u, x: u, "field": lambda u, x: self._transfer.source}
        known |= quantities or {}
        self._readings = []
        for each in self.observations:
            if each.quantity not in known:
                raise InputError(f"{each.name}: {unknown_name('quantity', each.quantity, known)}")
            self._readings.append(Reading(known[each.quantity](u, x), each))
        slopes = [self._equation.jacobian.form, self._sensitivity.form]
        self.linear = is_affine(form, slopes, [u, x]) and all(
            reading.is_affine(self._variables) for reading in self._readings
        )

    @no_annotations  # type: ignore[untyped-decorator]
    def solve(self, field: Array | float) -> firedrake.Function:
        """The state at a field."""
        self._solve(self._transfer.forward(self.space.interpolate(field)[:, None])[:, 0], 1e-10)
        return self._equation.state.copy(deepcopy=True)

    @no_annotations  # type: ignore[untyped-decorator]
    def predict(self, field: Array, tolerance: float = 1e-10) -> Prediction:
        x = self._transfer.forward(field[:, None])[:, 0].copy()
        u = self._solve(x, tolerance)
        dofs = dict(zip(self._variables, (u, x, field), strict=True))
        values, terms, start = [np.empty(0)], [], 0
        for reading in self._readings:
            own, jacobians = reading([dofs[f] if f in dofs else read(f) for f in reading.functions])
            rows, start = slice(start, start + len(own)), start + len(own)
            values.append(own)
            terms += [
                (rows, self._variables.index(f), jacobian)
                for f, jacobian in zip(reading.functions, jacobians, strict=True)
                if f in dofs
            ]
        if not all(np.isfinite(own).all() for own in values):
            raise SolveError("the observed quantities are not finite at this field.")
        return _Linearisation(self, np.concatenate(values), u, x, terms, tolerance)

    def _solve(self, x: Array, tolerance: float) -> Array:
        write(self._transfer.target, x)
        self._last = [self._equation.solve([*self._last, self._guess], tolerance)]
        return self._last[0]


def _require_anchors(mesh: Mesh, state_space: Any, jacobian: ufl.Form, bcs: Sequence[Any]) -> None:
    """If only the state's gradient enters, each piece of the mesh needs a Dirichlet condition."""
    if state_space.mesh() is not mesh.domain or state_space.value_shape != ():
        return
    constant = {jacobian.arguments()[1]: ufl.Constant(mesh.domain)}
    held = {part for bc in bcs for part in np.ravel(bc.sub_domain).tolist()}
    names = [name for name in mesh.boundaries if held & set(mesh.boundary(name))]
    all_named = held <= {part for name in names for part in mesh.boundary(name)}
    if all_named and expand_derivatives(ufl.replace(jacobian, constant)).empty():
        mesh.require_on_every_piece(names, "Dirichlet condition")


@dataclass(eq=False)
class _Linearisation:
    """J = ∂q/∂x − ∂q/∂u (∂F/∂u)⁻¹ ∂F/∂x for the observed quantities q.

    Each of `terms` holds some rows, a variable's number and ∂q by that variable. The matrices
    stay with the model, which assembles them again if it has been to another field since.
    """

    model: PDE
    values: Array
    state: Array
    coefficient: Array
    terms: list[tuple[slice, int, sparse.csr_matrix]]
    tolerance: float
    used: bool = False

    def _return_here(self) -> None:
        write(self.model._equation.state, self.state)
        write(self.model._transfer.target, self.coefficient)

    @no_annotations  # type: ignore[untyped-decorator]
    def tangent(self, directions: Array) -> Array:
        model, self.used = self.model, True
        self._return_here()
        dx = model._transfer.forward(directions)
        du = model._equation.inverse(model._sensitivity.tangent(dx), self.tolerance)
        product = np.zeros((len(self.values), directions.shape[1]))
        for rows, variable, jacobian in self.terms:
            product[rows] += jacobian @ (du, dx, directions)[variable]
        return np.asarray(total(model.space.comm, product))

    @no_annotations  # type: ignore[untyped-decorator]
    def adjoint(self, weights: Array) -> Array:
        model, once, self.used = self.model, not self.used, True
        self._return_here()
        sizes = len(self.state), len(self.coefficient), model.space.layout.size
        loads = [np.zeros((size, weights.shape[1])) for size in sizes]
        for rows, variable, jacobian in self.terms:
            loads[variable] += jacobian.T @ weights[rows]
        multipliers = model._equation.inverse(loads[0], self.tolerance, transpose=True)
        gradient = loads[1] + model._sensitivity.adjoint(multipliers, once)
        return loads[2] + model._transfer.backward(gradient)


class _Transfer:
    """Interpolation of the field, `source`, to `target` on the mesh of the state."""

    def __init__(self, space: FieldSpace, domain: Any) -> None:
        self.source = self.target = firedrake.Function(space.function_space, name="field")
        self._transpose: PETSc.Mat | None = None
        if domain is space.mesh.domain:
            return
        element = space.function_space.ufl_element().family(), space.degree
        self.target = firedrake.Function(firedrake.FunctionSpace(domain, *element), name="field")
        nodes = firedrake.Function(firedrake.VectorFunctionSpace(domain, *element))
        points = read(nodes.interpolate(firedrake.SpatialCoordinate(domain)))
        layout = Layout(space.comm, len(read(self.target)))
        points = layout.gather(points.reshape(layout.size, domain.geometric_dimension))
        rows = Probe(space.function_space, points).matrix.T.tocsr()
        self._transpose = to_petsc(space.comm, rows, layout.size)

    def forward(self, fields: Array) -> Array:
        return fields if self._transpose is None else multiply(self._transpose, fields, True)

    def backward(self, loads: Array) -> Array:
        return loads if self._transpose is None else multiply(self._transpose, loads)
