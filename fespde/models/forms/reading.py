"""What a set of sensors reads of a UFL expression, and the derivatives of that."""

from dataclasses import replace
from itertools import chain
from typing import Any

import firedrake
import numpy as np
import ufl
from mpi4py import MPI
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type, strip_variables

from ...errors import InputError
from ...fem.locate import locator_of
from ...fem.probe import Probe, evaluation_matrix
from ...linalg.parallel import Array, total
from ..observations import Observations
from .assembly import Assembly, derivative, fingerprint, is_number, pin_quadrature, read, write
from .equation import is_affine


class Reading:
    """The values of an expression at the points of `observations`.

    Each of its `functions`, and each gradient of one, is probed by a matrix. The expression is
    then a formula in those numbers, so it is exact at the points on any mesh.
    """

    def __init__(self, expression: Any, observations: Observations) -> None:
        inputs = fingerprint(expression)[1]
        # Copies, because a time loop goes on to change its constants.
        copies = {
            c: firedrake.Constant(read(c).reshape(c.ufl_shape)) for c in inputs if is_number(c)
        }
        self.constants = list(copies.values())
        expression = expand_derivatives(ufl.replace(ufl.as_ufl(expression), copies))
        self._name, points = observations.name, observations.points
        components = int(np.prod(expression.ufl_shape))
        if observations.size != components * len(points):
            raise InputError(
                f"{self._name}: '{observations.quantity}' has {components} component(s) at a "
                f"point, but the values have shape {observations.values.shape}."
            )
        self.functions = list(extract_coefficients(expression))
        gradients = extract_type(expression, ufl.classes.Grad)
        positions = extract_type(expression, ufl.classes.GeometricQuantity)
        if (
            not self.functions
            or any(g.ufl_operands[0] not in self.functions for g in gradients)
            or any(not isinstance(x, ufl.SpatialCoordinate) for x in positions)
        ):
            raise InputError(
                f"{self._name}: write '{observations.quantity}' with functions, their first "
                "derivatives and the coordinates only."
            )
        self._comm = self.functions[0].function_space().comm
        self._formula: _Formula | None = None
        if isinstance(expression, ufl.Coefficient):
            self._probes = [_probe(expression, observations)]
            return

        # A point's numbers: those of each function and its gradient, then the coordinates.
        terminals, blocks = [], []
        for f in self.functions:
            terminals.append([f])
            blocks.append([_probe(f, observations)])
            if ufl.classes.Grad(f) in gradients:
                terminals[-1].append(ufl.classes.Grad(f))
                blocks[-1].append(_gradient_probe(f.function_space(), points))
        self._formula = _Formula(expression, [*chain(*terminals), *positions], len(points))
        self._coordinates = np.tile(points, len(positions))
        self._probes = [
            sum(self._formula.place(t) @ block for t, block in zip(own, matrices, strict=True))
            for own, matrices in zip(terminals, blocks, strict=True)
        ]

    def is_affine(self, variables: list[Any]) -> bool:
        return self._formula is None or self._formula.is_affine(variables)

    def __call__(self, dofs: list[Array]) -> tuple[Array, list[sparse.csr_matrix]]:
        """The values, and a Jacobian (data, owned dofs) by each function, at these dofs."""
        numbers = total(self._comm, sum(P @ u for P, u in zip(self._probes, dofs, strict=True)))
        if self._formula is None:
            return numbers, self._probes
        numbers = numbers.reshape(len(self._coordinates), -1)
        numbers[:, numbers.shape[1] - self._coordinates.shape[1] :] = self._coordinates
        values, slopes = self._formula(numbers)
        return values, [slopes @ P for P in self._probes]


class Integral:
    """A form with no test function, which every row of `observations` reads."""

    def __init__(self, form: ufl.Form, observations: Observations, variables: list[Any]) -> None:
        if form.arguments():
            raise InputError(f"{observations.name}: a quantity holds no test function.")
        self._form, self._rows = pin_quadrature(form), np.ones(observations.size)
        slopes = {f: derivative(self._form, f) for f in variables if f in form.coefficients()}
        self._slopes = {f: Assembly(slope) for f, slope in slopes.items() if not slope.empty()}
        self.functions = list(self._slopes)

    def is_affine(self, variables: list[Any]) -> bool:
        return is_affine(self._form, [slope.form for slope in self._slopes.values()], variables)

    def __call__(self, dofs: list[Array]) -> tuple[Array, list[sparse.csr_matrix]]:
        for function, own in zip(self.functions, dofs, strict=True):
            write(function, own)
        slopes = [np.outer(self._rows, read(slope())) for slope in self._slopes.values()]
        return self._rows * firedrake.assemble(self._form), [*map(sparse.csr_matrix, slopes)]


class _Formula:
    """An expression and its derivatives as compiled functions of its terminals' values."""

    def __init__(self, expression: Any, terminals: list[Any], count: int) -> None:
        self._expression, self._count = expression, count
        # Firedrake computes on meshes only, so each point gets a cell of an interval.
        line = firedrake.UnitIntervalMesh(count, comm=MPI.COMM_SELF)
        sizes = [int(np.prod(t.ufl_shape)) for t in terminals]
        columns = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._columns = dict(zip(terminals, columns, strict=True))
        self._input = z = firedrake.Function(
            firedrake.VectorFunctionSpace(line, "DG", 0, dim=sum(sizes))
        )
        numbers = np.fromiter((z[i] for i in range(sum(sizes))), dtype=object)
        tensors = {
            t: ufl.as_tensor(numbers[own].reshape(t.ufl_shape).tolist())
            for t, own in self._columns.items()
        }
        formula = ufl.replace(strip_variables(expression), tensors)
        values = [formula[index] for index in np.ndindex(formula.ufl_shape)]
        rows = [[value, *expand_derivatives(ufl.diff(value, z))] for value in values]
        self._table = ufl.as_matrix(rows)
        self._output = firedrake.Function(
            firedrake.TensorFunctionSpace(line, "DG", 0, shape=self._table.ufl_shape)
        )

    def place(self, terminal: Any) -> sparse.csr_matrix:
        """The matrix that puts a terminal's values in their place among all the numbers."""
        within = sparse.eye(self._input.ufl_shape[0], format="csr")[:, self._columns[terminal]]
        return sparse.kron(sparse.eye(self._count), within, format="csr")

    def is_affine(self, variables: list[Any]) -> bool:
        present = [f for f in extract_coefficients(self._expression) if f in variables]
        slopes = [
            expand_derivatives(
                ufl.derivative(self._expression, f, ufl.Coefficient(f.function_space()))
            )
            for f in present
        ]
        return is_affine(self._expression, slopes, present)

    def __call__(self, numbers: Array) -> tuple[Array, sparse.csr_matrix]:
        write(self._input, numbers.ravel())
        table = read(self._output.interpolate(self._table)).reshape(-1, *self._table.ufl_shape)
        cells = np.arange(self._count + 1)
        slopes = sparse.bsr_matrix((table[:, :, 1:], cells[:-1], cells)).tocsr()
        return table[:, :, 0].ravel(), slopes


def _probe(function: Any, observations: Observations) -> sparse.csr_matrix:
    try:
        return Probe(function.function_space(), observations.points).matrix
    except InputError as error:
        error.args = (f"{observations.name}: {error}",)
        raise


def _gradient_probe(function_space: Any, points: Array) -> sparse.csr_matrix:
    """Like a Probe's matrix, with a row for each direction within the row of each component.

    Differences within the point's own cell serve every element. They are exact to degree four.
    """
    spaces = [V.collapse() for V in function_space]
    locator = locator_of(spaces[0].mesh())
    at, d = locator.locate(locator.as_points(points)), locator.dimension
    starts = np.cumsum([0, *(V.value_size for V in spaces)])
    inverse = np.zeros((len(points), d, d))
    inverse[at.indices] = np.linalg.inv(locator.jacobians(at.cells, at.places))
    inverse = np.repeat(total(locator.comm, inverse), starts[-1], axis=0)

    def shifted(step: Array) -> sparse.csr_matrix:
        there = replace(at, places=at.places + step)
        parts = [
            evaluation_matrix(V, locator, there, starts[i], starts[-1])
            for i, V in enumerate(spaces)
        ]
        return sparse.hstack(parts, format="csr")

    h, gradient = 2.0**-8, 0
    for axis, e in enumerate(h * np.eye(d)):
        slope = (8 * (shifted(e) - shifted(-e)) - shifted(2 * e) + shifted(-2 * e)) / (12 * h)
        rows = np.arange(len(inverse) + 1)
        gradient += sparse.bsr_matrix((inverse[:, axis, :, None], rows[:-1], rows)) @ slope
    return sparse.csr_matrix(gradient)
