"""A variational problem F(u; c) = 0: its solution, and how that moves with a coefficient c."""

from collections.abc import Collection, Sequence
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ..errors import InputError, SolveError
from ..linalg.parallel import Array, total
from .assembly import Assembly, derivative, fingerprint, pin_quadrature, read, write
from .interpolation import Interpolation, boundary_values, value_of
from .linear_solver import LinearSolver, Options

_NEWTON_STEPS = 50
_DAMPING = 0.5 ** np.arange(20)


def is_affine(expression: Any, slopes: Sequence[Any], variables: Sequence[Any]) -> bool:
    """Whether an expression or form is affine in `variables`, given its derivatives by them."""
    # A switch has derivative zero wherever it has one.
    switches = extract_type(expression, ufl.classes.Condition)
    return not any(set(variables) & set(extract_coefficients(e)) for e in (*slopes, *switches))


def _constant_mode(function_space: Any, part: Any) -> tuple[Array, Array]:
    """The dofs of the function that is 1 in one part of a space, and the weights of its mean."""
    one = firedrake.Function(function_space)
    (one if part.index is None else one.sub(part.index)).assign(1.0)
    v = firedrake.TestFunction(function_space)
    weights = read(firedrake.assemble(ufl.inner(one, v) * ufl.dx))
    return read(one), weights / total(function_space.comm, weights.sum())


class _Pin(firedrake.DirichletBC):  # type: ignore[misc]
    """Holds one node of a space."""

    def __init__(self, function_space: Any) -> None:
        super().__init__(function_space, 0.0, "on_boundary")
        marked, comm = firedrake.Function(function_space.collapse()), function_space.comm
        first = np.argmax(comm.allgather(len(read(marked)) > 0))
        marked.dat.data[:1] = comm.rank == first
        self.nodes = np.flatnonzero(marked.dat.data_ro_with_halos).astype(PETSc.IntType)


class Equation:
    """F(u; c) = 0, at whatever values the functions in the residual hold when a method is called.

    `boundary` holds the Dirichlet values, and may be given others at the same dofs. Those that hold
    one of the functions `moving` are evaluated at each solve, by `conditions`.
    """

    def __init__(
        self,
        residual: ufl.Form,
        state: Any,
        bcs: Sequence[Any],
        options: Options | None,
        zero_mean: Any = None,
        moving: Collection[Any] = (),
    ) -> None:
        self.state, self.form = state, pin_quadrature(residual)
        space = state.function_space()
        self._comm = space.comm
        jacobian = derivative(self.form, state)
        if jacobian.empty():
            raise InputError("the residual does not depend on the state u.")
        self.linear = is_affine(self.form, [jacobian], [state])
        moves = [not set(moving).isdisjoint(fingerprint(value_of(bc))[1]) for bc in bcs]
        given, bcs = (
            bcs,
            [bc.reconstruct(g=0) if m else bc for bc, m in zip(bcs, moves, strict=True)],
        )
        self.conditions = [
            Interpolation.of_condition(given[i], bcs[i + 1 :], space)
            for i, m in enumerate(moves)
            if m
        ]
        self.boundary = boundary_values(space, bcs)
        self._constant: tuple[Array, Array] | None = None
        if zero_mean is not None:
            bcs, self._constant = [*bcs, _Pin(zero_mean)], _constant_mode(space, zero_mean)
        self._fixed = np.flatnonzero(~np.isnan(boundary_values(space, bcs)))
        self.jacobian = Assembly(jacobian, bcs)
        self._solver = LinearSolver(self.jacobian.store.tensor.petscmat, space, options)
        self._residual = Assembly(self.form)
        # At u = 0 the field often drops out of the residual, which then is assembled only once.
        zero = {state: ufl.zero(state.ufl_shape)}
        load = expand_derivatives(ufl.replace(self.form, zero)) if self.linear else ufl.Form([])
        self._load = self._residual if load.empty() else Assembly(load)

    def share_operator(self, other: "Equation") -> bool:
        """Use the matrix and factorisation of `other`, if both are linear and have one Jacobian."""
        same = (
            self.linear
            and other.linear
            and self.state.function_space() == other.state.function_space()
            and self.jacobian.form.signature() == other.jacobian.form.signature()
            and all(self._comm.allgather(np.array_equal(self._fixed, other._fixed)))
        )
        if same:
            self.jacobian.store, self._solver = other.jacobian.store, other._solver
        return same

    def solve(self, guesses: Sequence[Array], tolerance: float) -> Array:
        """The solution, which is also left in `state`. Newton's method tries each guess in turn."""
        if self.linear:
            u = self._with_boundary(0.0)
            self.jacobian()
            write(self.state, u)
            residual = self._residual if self._norm(u) else self._load
            u += self._back_solve(read(residual())[:, None], tolerance)[:, 0]
        else:
            try:
                u = self._newton(guesses[0], tolerance)
            except SolveError:
                if len(guesses) == 1:
                    raise
                return self.solve(guesses[1:], tolerance)
        write(self.state, u)
        return u

    def _with_boundary(self, inside: Array | float) -> Array:
        u = np.where(np.isnan(self.boundary), inside, self.boundary)
        for condition in self.conditions:
            u[condition.rows] = condition()[condition.rows]
        return u

    def inverse(self, b: Array, tolerance: float, transpose: bool = False) -> Array:
        """−(∂F/∂u)⁻¹ b, or the transpose, for a batch. It is zero at Dirichlet dofs."""
        self.jacobian()
        return self._back_solve(b, tolerance, transpose)

    def _back_solve(self, b: Array, tolerance: float, transpose: bool = False) -> Array:
        b = -b
        if self._constant is not None:
            one, average = self._constant
            b -= np.outer(average, total(self._comm, one @ b))
        b[self._fixed] = 0
        x = self._solver.solve(b, tolerance, transpose)
        if self._constant is not None:
            x -= np.outer(one, total(self._comm, average @ x))
        return x

    def _correction(self, u: Array, tolerance: float) -> Array:
        """Newton's step from u, with the Jacobian that was last assembled."""
        write(self.state, u)
        return self._back_solve(read(self._residual())[:, None], tolerance)[:, 0]

    def _norm(self, u: Array) -> float:
        return float(max(self._comm.allgather(np.abs(u).max(initial=0.0))))

    def _newton(self, guess: Array, tolerance: float) -> Array:
        """Damp each step until the next, with the same Jacobian, is shorter (Deuflhard's test).

        Unlike a test of the residual, that does not depend on the units of the equations.
        """
        u = self._with_boundary(guess)
        for _ in range(_NEWTON_STEPS):
            write(self.state, u)
            self.jacobian()
            step = self._correction(u, tolerance)
            length = self._norm(step)
            if length <= tolerance * self._norm(u):
                return u + step
            for damping in _DAMPING:
                try:
                    following = self._correction(u + damping * step, tolerance)
                except SolveError:
                    continue
                if self._norm(following) <= (1 - damping / 4) * length:
                    break
                if length <= 1e-8 * self._norm(u):  # Only round-off is left.
                    return u
            else:
                raise SolveError("Newton's method stalled at this field.")
            u = u + damping * step
            if self._norm(following) <= tolerance * self._norm(u):
                return np.asarray(u + following)
        raise SolveError(f"Newton's method did not converge in {_NEWTON_STEPS} steps.")
