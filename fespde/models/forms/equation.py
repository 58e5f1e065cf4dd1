"""A variational problem F(u; c) = 0: its solution, and how that moves with a coefficient c."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ...errors import InputError, SolveError
from ...linalg.parallel import Array, total
from .assembly import Assembly, component_of, derivative, fingerprint, pin_quadrature, read, write
from .interpolation import Interpolation, boundary_values, value_of
from .linear_solver import LinearSolver, Options
from .zero_mean import Pin, ZeroMean

_NEWTON_STEPS = 50
_DAMPING = 0.5 ** np.arange(20)
_ROUND_OFF = 1e-13


def is_affine(expression: Any, slopes: Sequence[Any], variables: Sequence[Any]) -> bool:
    """Whether an expression or form is affine in `variables`, given its derivatives by them."""
    # A switch has derivative zero wherever it has one.
    switches = extract_type(expression, ufl.classes.Condition)
    return not any(set(variables) & set(extract_coefficients(e)) for e in (*slopes, *switches))


def _require_overlap(form: ufl.Form, domain: Any) -> None:
    """Without it, Firedrake leaves out the facets between two ranks' cells."""
    if any(each.integral_type().startswith("interior_facet") for each in form.integrals()):
        sets = domain.cell_set, domain.coordinates.function_space().node_set
        cells, nodes = total(domain.comm, np.array([s.total_size - s.size for s in sets], float))
        if nodes and not cells:
            raise InputError(
                "a form with dS needs the cells on both sides of each facet, but this mesh was"
                " shared out with no overlap. Leave out its `overlap_type`."
            )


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
        self._comm, components = space.comm, component_of(space)
        self._components = [
            np.flatnonzero(components == i) for i in range(sum(V.block_size for V in space))
        ]
        _require_overlap(self.form, space.mesh().unique())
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
        self._zero_mean = None if zero_mean is None else ZeroMean(jacobian, zero_mean)
        bcs = bcs if zero_mean is None else [*bcs, Pin(zero_mean)]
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
        u = self._direct(tolerance) if self.linear else self._iterated(guesses, tolerance)
        write(self.state, u)
        return u

    def _direct(self, tolerance: float) -> Array:
        u = self._with_boundary(0.0)
        self.jacobian()
        write(self.state, u)
        residual = self._residual if any(self._comm.allgather(u.any())) else self._load
        u += self._back_solve(read(residual())[:, None], tolerance)[:, 0]
        # An iterative solver's error is a share of the datum, and of the largest component.
        if self._solver.iterates and self._spreads(u).min() < 1e-2 * self._sizes(u).max():
            u += self._correction(u, tolerance)
        return u

    def _iterated(self, guesses: Sequence[Array], tolerance: float) -> Array:
        # A component that starts far smaller than it ends can stall steps that it is a judge of.
        *tries, last = product([True, False][: len(self._components)], guesses)
        for apart, guess in tries:
            with suppress(SolveError):
                return self._newton(guess, tolerance, apart)
        return self._newton(last[1], tolerance, last[0])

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
        def pinned(loads: Array) -> Array:
            loads[self._fixed] = 0
            return self._solver.solve(loads, tolerance, transpose)

        if self._zero_mean is None:
            return pinned(-b)
        return self._zero_mean.solve(pinned, -b, transpose, self._solver.version)

    def _correction(self, u: Array, tolerance: float) -> Array:
        """Newton's step from u, with the Jacobian that was last assembled."""
        write(self.state, u)
        return self._back_solve(read(self._residual())[:, None], tolerance)[:, 0]

    def _ends(self, u: Array) -> Array:
        """The greatest value of each component, and of its negative."""
        own = [[(s * u[rows]).max(initial=-np.inf) for rows in self._components] for s in (1, -1)]
        return np.asarray(np.max(self._comm.allgather(own), axis=0))

    def _sizes(self, u: Array) -> Array:
        return np.asarray(self._ends(u).max(axis=0))

    def _spreads(self, u: Array) -> Array:
        return np.asarray(self._ends(u).sum(axis=0))

    def _round_off(self, u: Array) -> Array:
        """In each component. One that should vanish holds nothing but that of the others."""
        sizes = self._sizes(u)
        if len(sizes) > 1:
            sizes = np.maximum(
                sizes, self._sizes(self._back_solve(self._solver.jitter(u), 1e-2)[:, 0])
            )
        return np.asarray(_ROUND_OFF * sizes + np.finfo(float).tiny)

    def _newton(self, guess: Array, tolerance: float, apart: bool) -> Array:
        """Damp each step until the next, with the same Jacobian, is shorter (Deuflhard's test).

        Unlike a test of the residual, that does not depend on the units of the equations. Each
        component of u converges against its own spread, so their units and datum do not matter.
        With `apart`, each has its own scale in the test too.
        """
        u = self._with_boundary(self._zero_mean.centred(guess) if self._zero_mean else guess)
        for _ in range(_NEWTON_STEPS):
            write(self.state, u)
            self.jacobian()
            step = self._correction(u, tolerance)
            lengths, floor = self._sizes(step), self._round_off(u + step)
            if np.all(lengths <= tolerance * self._spreads(u) + floor):
                return u + step
            scales = np.maximum(self._spreads(u), lengths) + floor
            weights = (lengths > floor) / scales if apart else 1.0
            for damping in _DAMPING:
                try:
                    following = self._correction(u + damping * step, tolerance)
                except SolveError:
                    continue
                left = self._sizes(following)
                if np.max(weights * left) <= (1 - damping / 4) * np.max(weights * lengths):
                    break
                if np.all(lengths <= 1e-8 * self._spreads(u) + 1e3 * floor):  # Only round-off.
                    return u
            else:
                raise SolveError("Newton's method stalled at this field.")
            u = u + damping * step
            # A step that was cut short may have overstated the round-off.
            if np.all(left <= tolerance * self._spreads(u) + floor * (damping == 1)):
                return np.asarray(u + following)
        raise SolveError(f"Newton's method did not converge in {_NEWTON_STEPS} steps.")
