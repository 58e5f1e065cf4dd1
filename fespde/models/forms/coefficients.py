"""The unknowns as Firedrake functions, and as the UFL that a user's physics is written in."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake
import numpy as np
import ufl
from mpi4py import MPI
from scipy import sparse

from ...errors import InputError, unknown_name
from ...fem.probe import Probe
from ...fem.unknowns import Scalars, TensorSpace, Unknowns, blocks_of, dotted, main_block
from ...linalg.matrices import multiply, to_petsc
from ...linalg.parallel import Array, Indices, Layout
from ..observations import Observations
from .assembly import fingerprint, read, write
from .exponential import matrix_exp


class Named:
    """The unknowns in UFL, as `x.name` and as `x["name"]`."""

    def __init__(self, expressions: Mapping[str, Any]) -> None:
        vars(self).update(expressions)

    def __getitem__(self, name: str) -> Any:
        if name not in vars(self):
            raise InputError(unknown_name("name", name, vars(self)))
        return vars(self)[name]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(unknown_name("name", name, vars(self)))

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))


@dataclass(frozen=True)
class _Map:
    """From some rows of the vector to a function's dofs, by matrices or their transposes."""

    rows: slice
    factors: tuple[tuple[Any, bool], ...] = ()

    def forward(self, batch: Array) -> Array:
        batch = batch[self.rows]
        for matrix, transpose in self.factors:
            batch = multiply(matrix, batch, transpose)
        return batch

    def backward(self, batch: Array) -> Array:
        for matrix, transpose in reversed(self.factors):
            batch = multiply(matrix, batch, not transpose)
        return batch


class Coefficients:
    """`functions` whose dofs are linear in the vector of `space`.

    `argument` is what a user's callback gets, on `domain`: a lone field or tensor itself, and else
    the unknowns by name. `quantities` are the unknowns on their own mesh, to be observed.
    """

    def __init__(self, space: Any, domain: Any) -> None:
        if isinstance(space, Scalars):
            raise InputError("a scalar needs a name, as in Joint(rate=Scalar()).")
        if MPI.Comm.Compare(space.comm, domain.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                "the unknowns and the state must lie on the same ranks. Give a Scalar the mesh's"
                " `comm`."
            )
        self.space, self._domain = space, domain
        self._maps: dict[Any, _Map] = {}
        self.quantities: dict[str, Any] = {}
        if type(space) is Unknowns:
            named = {name: self._add(name, space[name], space.rows[name]) for name in space}
            self.argument: Any = Named(named)
        else:
            self.argument = self._add("", space, slice(None))
        if "field" not in self.quantities:
            self.quantities["field"] = self.quantities[main_block(space).name]
        self.functions = list(self._maps)

    def _add(self, name: str, space: Any, rows: slice) -> Any:
        V, matrix = _function_space(space, self._domain)
        source = target = firedrake.Function(V, name=name or "field")
        self._maps[source] = own = _Map(rows, () if matrix is None else ((matrix, False),))
        if V.mesh() is not self._domain:
            target, transfer = _transferred(source, self._domain)
            self._maps[target] = _Map(rows, (*own.factors, (transfer, True)))
        self.quantities[name or "field"] = expression = _expression(space, source)
        for i, entry in enumerate(space if isinstance(space, TensorSpace) else ()):
            self.quantities[dotted(name, entry)] = source[i]
        return expression if target is source else _expression(space, target)

    def tangent(self, directions: Array) -> dict[Any, Array]:
        return {f: each.forward(directions) for f, each in self._maps.items()}

    def adjoint(self, loads: Mapping[Any, Array], count: int) -> Array:
        product = np.zeros((self.space.layout.size, count))
        for f, each in self._maps.items():
            if f in loads:
                product[each.rows] += each.backward(loads[f])
        return product

    def dofs(self, vector: Array) -> dict[Any, Array]:
        return {f: batch[:, 0].copy() for f, batch in self.tangent(vector[:, None]).items()}

    def write(self, dofs: Mapping[Any, Array]) -> None:
        for f in self.functions:
            write(f, dofs[f])

    def placed(self, observations: Observations) -> Observations:
        """A reading of a scalar needs no place, for any will do."""
        blocks = blocks_of(self.space)
        scalars = [b.name for b in blocks if isinstance(b.space, Scalars) and not b.space.regions]
        if observations.placed or observations.quantity not in scalars:
            return observations
        centres = _nodes(self._domain, "DG", 0)[:1]
        place = np.concatenate(self.space.comm.allgather(centres))[:1]
        return replace(observations, points=place.repeat(len(observations.points), axis=0))

    def require_live(self, what: str, build: Callable[[], Sequence[Any]]) -> None:
        """Refuse UFL that holds a copy of the unknowns' values, as they were when it was built."""

        def built_at(level: float) -> list[Any]:
            self.write(self.dofs(level * np.linspace(1, 2, self.space.layout.size)))
            marks: list[Any] = []
            for signature, inputs in map(fingerprint, build()):
                marks += [signature, *(read(f).tobytes() for f in inputs if f not in self._maps)]
            return marks

        def same(a: list[Any], b: list[Any]) -> bool:
            return all(self.space.comm.allgather(a == b))

        if not same(built_at(0.5), last := built_at(0.0)) and same(last, built_at(0.0)):
            raise InputError(
                f"{what} copies the unknowns' values when the model is built, and would not follow"
                " them. `interpolate`, `project`, `assign`, `assemble` and `.dat` all evaluate at"
                " once: write it in UFL alone, as in exp(x). For a value a cell, use ByCell(prior)."
            )


def _function_space(space: Any, domain: Any) -> tuple[Any, Any]:
    """Where an unknown's function lives, and the matrix that gives its dofs, if it needs one."""

    def picking(columns: Indices) -> Any:
        entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        rows = sparse.csr_array(entries, (len(columns), space.unknowns))
        return to_petsc(space.comm, rows, space.layout.size)

    if isinstance(space, TensorSpace):
        V, count = space.field.function_space, len(space.entries)
        by_node = np.arange(space.layout.size).reshape(count, -1).T.ravel()
        vectors = firedrake.VectorFunctionSpace(V.mesh(), V.ufl_element(), dim=count)
        return vectors, picking(space.layout.start + by_node)
    if not isinstance(space, Scalars):
        return space.function_space, None
    if space.regions:
        cells, regions = space.zones
        return cells.function_space, picking(regions)
    # Continuous, so that it needs no side on an interior facet.
    V = firedrake.FunctionSpace(domain, "CG", 1)
    return V, picking(np.zeros(V.dof_dset.size, int))


def _expression(space: Any, function: Any) -> Any:
    if isinstance(space, TensorSpace):
        index, axes = list(space.entries.values()).index, range(space.field.mesh.dimension)
        rows = [[function[index((min(i, j), max(i, j)))] for j in axes] for i in axes]
        return matrix_exp(ufl.as_matrix(rows))
    if not isinstance(space, Scalars):
        return function
    # A DirichletBC takes any expression, but a function only of its own space.
    return ufl.exp(function) if space.positive else ufl.variable(function)


def _nodes(domain: Any, family: str, degree: int) -> Array:
    nodes = firedrake.Function(firedrake.VectorFunctionSpace(domain, family, degree))
    points = read(nodes.interpolate(firedrake.SpatialCoordinate(domain)))
    return points.reshape(-1, domain.geometric_dimension)


def _transferred(source: Any, domain: Any) -> tuple[Any, Any]:
    """The like function on another mesh, and the transpose of the interpolation to it."""
    V, shape = source.function_space(), source.ufl_shape
    element = V.ufl_element().family(), V.ufl_element().degree()
    W = firedrake.FunctionSpace(domain, *element)
    W = firedrake.VectorFunctionSpace(domain, *element, dim=shape[0]) if shape else W
    target, nodes = firedrake.Function(W, name=source.name()), _nodes(domain, *element)
    rows = Probe(V, Layout(V.comm, len(nodes)).gather(nodes)).matrix.T.tocsr()
    return target, to_petsc(V.comm, rows, len(read(target)))
