"""The parts of the mixed system that do not depend on the permeability.

    M(x) u + B p = f,    Bᵀu = h,

with M = (K⁻¹u, v), B = (v, ∇p) − ⟨v·n, p⟩ over the pressure boundary, f = −⟨v·n, pressure⟩
and h = ⟨q, flux⟩ − (q, source).
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import FunctionSpace, TestFunction, TrialFunction, div, dot, dx, grad
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fespde import Array, FieldSpace
from fespde.sparse import Ghosts, Matrix, owned_rows, total

from ..conditions import Conditions, load


@dataclass
class Spreading:
    """A part of the velocity that is outside V: each cell's `source` times `arm`."""

    source: fd.Function
    arm: fd.Function


@dataclass
class Elements:
    """The spaces V and Q of velocity and pressure, and this rank's rows of B, f and h."""

    V: Any
    Q: Any
    B: sparse.csr_array
    f: Array
    h: Array
    held: NDArray[np.bool_]  # pressures that are set outright, and have no column in B
    lift: Array | float = 0.0  # the pressure is `lift` plus the system's solution
    means: Array | None = None  # the weights of the pressure's mean, if that is to be zero
    # Velocities that are set outright, and their values.
    closed: NDArray[np.bool_] | None = None
    inflow: Array | None = None
    # Lumped, K⁻¹ is taken at the nodes of `samples`, where the field is P x, and M has a block for
    # each node of V: `weights` times K⁻¹ there, or else S K⁻¹. No P is the identity.
    samples: Any = None
    rule: Any = None  # the measure that gave the weights
    weights: Array | None = None
    P: sparse.csr_array | None = None
    S: sparse.csr_array | None = None
    spreading: Spreading | None = None

    def level(self, p: Array) -> Array:
        """Give pressures zero mean, if no boundary sets their level."""
        return p if self.means is None else p - total(self.Q.comm, self.means @ p)

    def level_transposed(self, loads: Array) -> Array:
        """The transpose of `level`, which balances the loads, for the pressures that are free."""
        if self.means is not None:
            loads = loads - np.multiply.outer(self.means, total(self.Q.comm, loads.sum(axis=0)))
        loads[self.held] = 0.0
        return loads


def discretise(space: FieldSpace, conditions: Conditions, elements: str, lumped: bool) -> Elements:
    if elements == "lagrange":
        e = _lagrange(space, conditions, lumped)
    else:
        e = (_lowest_raviart_thomas if lumped else _raviart_thomas)(space, conditions)
    columns = Ghosts(space.comm, len(e.h), e.B.indices)
    if not conditions.pressure:
        integrals = _integrals(e.Q, conditions.dx)
        e.means = integrals / total(space.comm, integrals.sum())
        e.held[:1] = columns.start == 0
    e.h = e.level_transposed(e.h)
    e.B.data[columns.extend(e.held.astype(float))[columns.local(e.B.indices)] > 0] = 0.0
    e.B.eliminate_zeros()
    return e


def _lagrange(space: FieldSpace, conditions: Conditions, lumped: bool) -> Elements:
    """Continuous quadratic velocities and linear pressures, with weak boundary conditions."""
    domain = space.mesh.domain
    V, Q = fd.VectorFunctionSpace(domain, "CG", 2), FunctionSpace(domain, "CG", 1)
    # This scheme is Gauss-Lobatto here, whose points are the nodes of the velocity.
    cells = dx(scheme="KMV", degree=2) if lumped else dx(degree=5)
    v, p, n = TestFunction(V), TrialFunction(Q), fd.FacetNormal(domain)
    B = dot(v, grad(p)) * cells
    if conditions.pressure:
        B -= dot(v, n) * p * conditions.ds(tuple(conditions.pressure))
    f = -load(conditions.pressure, V, conditions.ds, lambda v: dot(v, n))
    h = load(conditions.flux, Q, conditions.ds) - load(conditions.source, Q, conditions.dx)
    elements = Elements(V, Q, _assemble(B), f, h, held=np.zeros(len(h), bool))
    if lumped:
        nodes = FunctionSpace(domain, "CG", 2)
        elements.samples, elements.rule = nodes if space.degree else space.function_space, cells
        elements.weights = _integrals(elements.samples, cells)
        if space.degree == 0:  # a node between cells sums their resistances
            elements.S = _assemble(TestFunction(nodes) * TrialFunction(elements.samples) * cells)
        if space.degree == 1:
            elements.P = _assemble(fd.interpolate(TrialFunction(space.function_space), nodes))
    return elements


def _lowest_raviart_thomas(space: FieldSpace, conditions: Conditions) -> Elements:
    """Lowest-order Raviart-Thomas, with x and the source taken as their means in each cell.

    Its velocity is −K ∇p + source · (position − centroid) / d, where p is the Crouzeix-Raviart
    pressure (Marini, 1985). That p is of second order, and the cell's mean velocity is lumped.
    """
    domain = space.mesh.domain
    V, Q = fd.VectorFunctionSpace(domain, "DG", 0), FunctionSpace(domain, "CR", 1, variant="point")
    cells, facets = FunctionSpace(domain, "DG", 0), FunctionSpace(domain, "HDiv Trace", 0)
    volumes = _integrals(cells, conditions.dx)
    source = fd.Function(cells)
    source.dat.data_wo[:] = load(conditions.source, cells, conditions.dx) / volumes
    h = load(conditions.flux, facets, conditions.ds) - load(
        {"everywhere": source}, Q, conditions.dx
    )

    ones = dict.fromkeys(conditions.pressure, fd.Constant(1.0))
    areas = load(ones, facets, conditions.ds)
    held = areas > 0
    lift = load(conditions.pressure, facets, conditions.ds) / np.where(held, areas, 1.0)
    B = _assemble(dot(TestFunction(V), grad(TrialFunction(Q))) * dx(degree=2))
    f = -(Matrix(space.comm, B, len(h)) @ lift[:, None])[:, 0]

    position = fd.SpatialCoordinate(domain)
    centroid = fd.Function(V).interpolate(position)
    arm = fd.Function(fd.VectorFunctionSpace(domain, "DG", 1))
    arm.interpolate((position - centroid) / space.mesh.dimension)
    e = Elements(V, Q, B, f, h, held, lift, spreading=Spreading(source, arm))
    e.samples, e.rule, e.weights, e.P = cells, conditions.dx, volumes, cell_means(space)
    return e


def _raviart_thomas(space: FieldSpace, conditions: Conditions) -> Elements:
    """The second Raviart-Thomas pair, whose pressure is linear in each cell."""
    domain, comm = space.mesh.domain, space.comm
    V = FunctionSpace(domain, "RTCF" if space.mesh.cell == "quadrilateral" else "RT", 2)
    Q = FunctionSpace(domain, "DQ" if space.mesh.cell == "quadrilateral" else "DG", 1)
    u, v, n = TrialFunction(V), TestFunction(V), fd.FacetNormal(domain)
    B = _assemble(-div(v) * TrialFunction(Q) * dx(degree=3))
    f = -load(conditions.pressure, V, conditions.ds, lambda v: dot(v, n))
    h = -load(conditions.source, Q, conditions.dx)

    walls = tuple(number for number in space.mesh.exterior if number not in conditions.pressure)
    closed = np.isin(np.arange(len(f)), fd.DirichletBC(V, 0, walls).nodes if walls else [])
    inflow = np.zeros(len(f))
    if conditions.flux:  # its projection on the normal traces, one facet at a time
        traces = owned_rows(fd.assemble(dot(u, n) * dot(v, n) * conditions.ds).petscmat)
        rows = np.flatnonzero(closed)
        block = traces[rows][:, rows + sum(comm.allgather(len(f))[: comm.rank])]
        moments = load(conditions.flux, V, conditions.ds, lambda v: dot(v, n))[rows]
        if len(rows):
            inflow[rows] = spsolve(block.tocsc(), moments)
    h -= Matrix(comm, B, len(h)).transposed_times(inflow[:, None])[:, 0]
    B = sparse.csr_array(sparse.diags_array(1.0 - closed) @ B)
    return Elements(V, Q, B, f, h, np.zeros(len(h), bool), closed=closed, inflow=inflow)


def cell_means(space: FieldSpace) -> sparse.csr_array:
    cells = FunctionSpace(space.mesh.domain, "DG", 0)
    sums = _assemble(TestFunction(cells) * TrialFunction(space.function_space) * dx(degree=2))
    return sparse.csr_array(sparse.diags_array(1 / sums.sum(axis=1)) @ sums)


def source_matrix(Q: Any, sources: Any) -> sparse.csr_array:
    return _assemble(TestFunction(Q) * TrialFunction(sources) * dx(degree=4))


def _integrals(V: Any, measure: Any) -> Array:
    return np.asarray(load({"everywhere": fd.Constant(1.0)}, V, measure))


def _assemble(form: Any) -> sparse.csr_array:
    """This rank's rows of a matrix, without the entries that are zero but for round-off."""
    matrix = fd.assemble(form, mat_type="aij").petscmat
    rows = owned_rows(matrix)
    matrix.destroy()
    sizes = np.abs(rows.data)
    largest = np.maximum.reduceat(sizes, rows.indptr[:-1])
    rows.data[sizes <= np.repeat(1e-13 * largest, np.diff(rows.indptr))] = 0.0
    rows.eliminate_zeros()
    return rows.copy()  # frees the room of the zeros
