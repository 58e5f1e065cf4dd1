"""Linear solves for a PDE that leaves a constant free."""

from collections.abc import Callable
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ...errors import SolveError
from ...linalg.parallel import Array, total
from .assembly import Assembly, read


class Pin(firedrake.DirichletBC):  # type: ignore[misc]
    """Holds one node of a space."""

    def __init__(self, function_space: Any) -> None:
        super().__init__(function_space, 0.0, "on_boundary")
        marked, comm = firedrake.Function(function_space.collapse()), function_space.comm
        first = np.argmax(comm.allgather(len(read(marked)) > 0))
        marked.dat.data[:1] = comm.rank == first
        self.nodes = np.flatnonzero(marked.dat.data_ro_with_halos).astype(PETSc.IntType)


class ZeroMean:
    """Solves A x + λ w = b with w·x = 0, where w·x is the mean of one `part` of the state.

    λ is an even source that takes up any imbalance. With x = y + α 1, and y zero at a `Pin`, the
    rows but the pin's are a sparse system for y. The sum of all rows and the mean give α and λ.
    """

    def __init__(self, jacobian: ufl.Form, part: Any) -> None:
        test = jacobian.arguments()[0]
        space = test.function_space()
        one, self._comm = firedrake.Function(space), space.comm
        (one if part.index is None else one.sub(part.index)).assign(1.0)
        weights = read(firedrake.assemble(ufl.inner(one, test) * ufl.dx))
        self._one, self._weights = read(one), weights / total(self._comm, weights.sum())
        ones = [float(i == part.index) for i, V in enumerate(space) for _ in range(V.value_size)]
        constant = ufl.as_ufl(1.0) if part.index is None else ufl.as_vector(ones)

        def times_one(form: ufl.Form) -> Assembly | None:
            if expand_derivatives(ufl.replace(form, {form.arguments()[1]: constant})).empty():
                return None
            return Assembly(firedrake.action(form, one))

        # A 1 and Aᵀ1. In plain diffusion both vanish, but not with advection or a nonlinearity.
        self._sums = times_one(jacobian), times_one(ufl.adjoint(jacobian))
        self._borders: dict[bool, tuple[int, Array]] = {}

    def centred(self, u: Array) -> Array:
        return np.asarray(u - self._one * total(self._comm, self._weights @ u))

    def solve(
        self, pinned: Callable[[Array], Array], b: Array, transpose: bool, version: int
    ) -> Array:
        """`pinned` solves with the pinned matrix, which is the same as long as `version` is."""
        one, w = self._one, self._weights
        imbalance = total(self._comm, one @ b)
        y = pinned(b - np.outer(w, imbalance))
        if self._sums == (None, None):
            return np.asarray(y - np.outer(one, total(self._comm, w @ y)))
        sums = [np.zeros_like(w) if each is None else read(each()) for each in self._sums]
        right, left = sums[::-1] if transpose else sums
        if self._borders.get(transpose, (None,))[0] != version:
            self._borders[transpose] = version, pinned(np.column_stack([right, w]))
        # What x changes by for each unit of α, and of λ beyond the imbalance.
        changes = np.outer(one, [1, 0]) - self._borders[transpose][1]
        rows = np.array([left, w])
        try:
            matrix = total(self._comm, rows @ changes) + np.array([[0, 1], [0, 0]])
            return np.asarray(y - changes @ np.linalg.solve(matrix, total(self._comm, rows @ y)))
        except np.linalg.LinAlgError:
            raise SolveError(
                "a zero mean does not make the solution unique at this field."
            ) from None
