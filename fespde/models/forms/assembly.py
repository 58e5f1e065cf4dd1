"""Firedrake's functions and forms as arrays and matrices that are built once and reused."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from mpi4py import MPI
from tsfc.ufl_utils import compute_form_data, extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.signature import compute_expression_signature

from ...linalg.parallel import Array, Indices


def read(function: Any) -> Array:
    """A copy of the dofs that this rank owns, in the order of the rows of a matrix."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat])


def write(function: Any, dofs: Array) -> Any:
    """The reverse of `read`."""
    start = 0
    for part in function.dat:
        data = part.data_wo
        data[...] = dofs[start : start + data.size].reshape(data.shape)
        start += data.size
    return function


def component_of(space: Any) -> Indices:
    """For each dof that this rank owns, which component of a mixed or vector space it is of."""
    starts = np.cumsum([0, *(V.block_size for V in space)])
    parts = (np.tile(np.arange(*starts[i : i + 2]), V.dof_dset.size) for i, V in enumerate(space))
    return np.concatenate(list(parts))


def inputs_of(form: ufl.Form) -> list[Any]:
    """A form's functions and then its constants, in the order in which its signature counts."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def fingerprint(expression: Any) -> tuple[str, list[Any]]:
    """What an expression is, apart from which functions and constants it holds; and those."""
    numbers: dict[Any, int] = defaultdict(lambda: len(numbers))
    signature = compute_expression_signature(ufl.as_ufl(expression), numbers)
    return signature, [f for f in numbers if isinstance(f, firedrake.Function | firedrake.Constant)]


def blank(f: Any) -> Any:
    """Another function of the same space, or another constant of the same shape."""
    if isinstance(f, firedrake.Constant):
        return firedrake.Constant(np.zeros(f.ufl_shape))
    return firedrake.Function(f.function_space())


def is_number(f: Any) -> bool:
    """Whether it is a constant, or a function that has one value everywhere."""
    return isinstance(f, firedrake.Constant) or f.ufl_element().family() == "Real"


def derivative(form: Any, function: Any) -> Any:
    """∂form/∂function with one more argument, and with the terms that vanish dropped."""
    argument = firedrake.TrialFunction if form.arguments() else firedrake.TestFunction
    trial = argument(function.function_space())
    sided = ufl.Form([_with_side(integral, function) for integral in form.integrals()])
    return expand_derivatives(firedrake.derivative(sided, function, trial))


def _with_side(integral: Any, function: Any) -> Any:
    """On an interior facet a continuous function needs no side, but its variation does."""
    if not integral.integral_type().startswith("interior_facet"):
        return integral
    integrand = expand_derivatives(integral.integrand())
    kept = {term: term for term in extract_type(integrand, ufl.classes.Restricted)}
    return integral.reconstruct(ufl.replace(integrand, kept | {function: function("+")}))


def pin_quadrature(form: ufl.Form) -> ufl.Form:
    """Write the rule that Firedrake would choose into each integral that names none.

    It would choose other rules for the derivatives, which would then be slightly wrong.
    """
    named = {"quadrature_degree", "quadrature_rule"}
    pinned = [integral for integral in form.integrals() if named & set(integral.metadata())]
    loose = [integral for integral in form.integrals() if not named & set(integral.metadata())]
    degrees: dict[str, int] = {}
    for group in compute_form_data(ufl.Form(loose)).integral_data if loose else ():
        for integral in group.integrals:
            estimate = int(np.max(integral.metadata()["estimated_polynomial_degree"]))
            degrees[group.integral_type] = max(estimate, degrees.get(group.integral_type, 0))
    for integral in loose:
        degree = {"quadrature_degree": degrees.get(integral.integral_type(), 0)}
        pinned.append(integral.reconstruct(metadata=integral.metadata() | degree))
    return ufl.Form(pinned)


class Store:
    """An assembled vector or matrix, and the values of the coefficients that gave it."""

    def __init__(self, tensor: Any) -> None:
        self.tensor = tensor
        self.inputs: Array | None = None

    def outdated_by(self, sources: Sequence[Any], comm: MPI.Comm) -> Array | None:
        """The values of `sources` if they are others, to be kept once the tensor is made anew."""
        inputs = np.concatenate([[], *(part.data_ro.ravel() for f in sources for part in f.dat)])
        stale = self.inputs is None or not np.array_equal(inputs, self.inputs)
        if not (comm.allreduce(stale, MPI.LOR) if comm.size > 1 else stale):
            return None
        self.inputs = None
        return inputs


class Assembly:
    """A form that is assembled in place, and only when its coefficients have changed.

    Forms that differ only in which functions and constants they hold may share a `store`.
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[Any] = ()) -> None:
        self.form = form
        self._inputs = inputs_of(form)
        self._comm = form.arguments()[0].function_space().comm
        self._is_matrix = len(form.arguments()) == 2
        options = {"bcs": bcs, "mat_type": "aij"} if self._is_matrix else {}
        self._assembler = get_assembler(form, **options)
        self.store = Store(self._assembler.allocate())

    def __call__(self) -> Any:
        store = self.store
        if (inputs := store.outdated_by(self._inputs, self._comm)) is not None:
            if self._is_matrix:
                self._assembler.assemble(tensor=store.tensor)
            else:  # On a small mesh, the checks in `assemble` cost as much as the vector.
                store.tensor.dat.zero()
                self._assembler.execute_parloops(store.tensor)
            store.inputs = inputs
        return store.tensor
