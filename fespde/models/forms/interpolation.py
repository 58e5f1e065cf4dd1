"""Expressions that are evaluated at nodes, such as Dirichlet values, and their derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake
import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives

from ...linalg.matrices import multiply, to_petsc
from ...linalg.parallel import Array, Layout
from .assembly import Store, fingerprint, read, write


def boundary_values(function_space: Any, bcs: Sequence[Any]) -> Array:
    """The dofs that Dirichlet conditions prescribe, and NaN for the others."""
    marked = firedrake.Function(function_space)
    write(marked, np.full_like(read(marked), np.nan))
    for bc in bcs:
        bc.apply(marked)
    return read(marked)


def value_of(bc: Any) -> Any:
    """A Dirichlet condition's expression. Firedrake's public attribute holds only its values."""
    given = bc._original_arg
    is_list = isinstance(given, list | tuple | np.ndarray)
    return ufl.as_tensor(given) if is_list else ufl.as_ufl(given)


class Interpolation:
    """The dofs of an expression in `space`, at whatever values its functions hold.

    `place` takes an expression to the dofs that are wanted, with NaN where none is.

    It goes through the nodes of each cell apart. Otherwise, where the expression jumps at a node,
    Firedrake would take the value from one cell and the derivative from all.
    """

    def __init__(
        self, expression: Any, space: Any, place: Callable[[Any], Array] | None = None
    ) -> None:
        self.expression, self.inputs = expression, fingerprint(expression)[1]
        self._values = firedrake.Function(space.broken_space())
        layout = Layout(space.comm, len(read(self._values)))
        numbers = ufl.variable(
            write(self._values, layout.start + np.arange(layout.size, dtype=float))
        )
        picks = place(numbers) if place else read(firedrake.Function(space).interpolate(numbers))
        self.rows = np.flatnonzero(~np.isnan(picks))
        entries = np.ones(len(self.rows)), (self.rows, np.rint(picks[self.rows]).astype(int))
        rows = sparse.csr_array(entries, (len(picks), layout.global_size))
        self._pick = to_petsc(space.comm, rows, layout.size)
        self._interpolator = self._interpolator_of(expression)
        self._slopes: dict[Any, tuple[Any, list[Any], Store]] = {}

    @classmethod
    def of_condition(cls, bc: Any, later: Sequence[Any], state_space: Any) -> "Interpolation":
        """A Dirichlet value as dofs of the state, but for those that `later` conditions take."""
        taken = ~np.isnan(boundary_values(state_space, later))

        def place(expression: Any) -> Array:
            own = firedrake.DirichletBC(bc.function_space(), expression, bc.sub_domain)
            return np.where(taken, np.nan, boundary_values(state_space, [own]))

        return cls(value_of(bc), bc.function_space().collapse(), place)

    def _interpolator_of(self, expression: Any) -> Any:
        space = self._values.function_space()
        return firedrake.get_interpolator(firedrake.interpolate(expression, space))

    def __call__(self) -> Array:
        self._interpolator.assemble(tensor=self._values)
        return multiply(self._pick, read(self._values)[:, None])[:, 0]

    def slope(self, function: Any) -> Any:
        """The derivative by one of its functions, in UFL."""
        trial = firedrake.TrialFunction(function.function_space())
        return expand_derivatives(ufl.derivative(self.expression, function, trial))

    def _matrix(self, function: Any) -> Any:
        if function not in self._slopes:
            slope = self.slope(function)
            vanishes = isinstance(slope, ufl.classes.Zero)
            interpolator = None if vanishes else self._interpolator_of(slope)
            self._slopes[function] = interpolator, fingerprint(slope)[1], Store(None)
        interpolator, inputs, store = self._slopes[function]
        if interpolator is None:
            return None
        if (changed := store.outdated_by(inputs, function.comm)) is not None:
            store.tensor, store.inputs = interpolator.assemble(mat_type="aij"), changed
        return store.tensor.petscmat

    def tangent(self, function: Any, directions: Array) -> Array:
        if (matrix := self._matrix(function)) is None:
            return np.zeros((self._pick.local_size[0], directions.shape[1]))
        return multiply(self._pick, multiply(matrix, directions))

    def adjoint(self, function: Any, loads: Array) -> Array:
        if (matrix := self._matrix(function)) is None:
            return np.zeros((len(read(function)), loads.shape[1]))
        return multiply(matrix, multiply(self._pick, loads, True), True)
