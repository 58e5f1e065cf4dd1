"""Darcy flow in mixed form, and its derivatives with respect to the log permeability."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np

import fespde
from fespde import Array, InputError
from fespde.sparse import Matrix, total

from ..conditions import Conditions
from ..sensors import Sensors
from .elements import discretise
from .exact import ExactOperator, ExactSystem
from .lumped import LumpedOperator, LumpedSystem

_EMPTY: Mapping[Any, Any] = MappingProxyType({})
_LARGEST_FIELD = 200.0  # the solvers square exp(x), and must not overflow


class Darcy:
    """exp(−x) u + ∇p = 0 and div u = source, where the field x is the log permeability.

    observations: sets of "pressure", "velocity" or "field"; there may be none.
    source: a number or UFL expression, or a mapping from regions to those.
    pressure, flux: p, or the outflow u·n, by boundary name or number. The rest is no-flow.
        With no pressure boundary the sources must balance, and p has zero mean.
    elements: "hdiv" conserves mass in each cell and is the default on triangles and tetrahedra;
        "lagrange" has continuous velocities and is the default on other cells.
    lumped: eliminate the velocity, which is far quicker. By default wherever that is sound.
    solver_options: PETSc options.
    """

    linear = False

    def __init__(
        self,
        space: fespde.FieldSpace,
        observations: Sequence[fespde.Observations] = (),
        *,
        source: Any = 0.0,
        pressure: Mapping[Any, Any] = _EMPTY,
        flux: Mapping[Any, Any] = _EMPTY,
        elements: str | None = None,
        lumped: bool | None = None,
        solver_options: Mapping[str, Any] = _EMPTY,
    ) -> None:
        self.space, self.observations = space, tuple(observations)
        self.elements, self.lumped = _choose(space.mesh.cell, elements, lumped)
        if not isinstance(solver_options, Mapping):
            raise InputError('solver_options is a table, such as { pc_type = "gamg" }.')
        self._conditions = Conditions(space.mesh, source, pressure, flux)
        e = self._elements = discretise(space, self._conditions, self.elements, self.lumped)
        spaces = {"pressure": e.Q, "velocity": e.V, "field": space.function_space}
        self._sensors = Sensors(space.mesh, self.observations, spaces)
        B = Matrix(space.comm, e.B, len(e.h))
        self._system = (LumpedSystem if self.lumped else ExactSystem)(space, e, B, solver_options)
        del e.B  # the system keeps it in its own form
        # Narrow batches stay in the cache; on small meshes wide ones spare Python's overhead.
        self._width = 32 if e.V.dim() < 5_000 * space.comm.size else 8
        self._guess: Array | None = None

        if total(space.comm, np.abs(e.f).sum()):
            # Solve for the change from uniform ground. The load is then as large as the flow,
            # rather than concentrated at the boundary, and a tolerance means what it says.
            uniform = self._system.at(np.zeros(space.layout.size))
            p = uniform.solve(e.f[:, None], np.zeros((len(e.h), 1)), 1e-4, velocity=False)[1]
            e.f -= (B @ p)[:, 0]
            e.lift = e.lift + p[:, 0]
        self._offsets = self._conditions.datum * (self._sensors.quantities == "pressure")
        if e.spreading is not None and "velocity" in self._sensors.measured:
            sets = [each for each in self.observations if each.quantity == "velocity"]
            probe = fespde.Probe(e.spreading.function_space(), np.vstack([s.points for s in sets]))
            spreading = probe.evaluate(e.spreading.dat.data_ro.ravel())
            self._offsets[self._sensors.quantities == "velocity"] = spreading

    @property
    def iterations(self) -> int:
        """The Krylov iterations of the latest linear solve; 0 if it was direct."""
        return self._system.iterations

    def predict(self, field: Array, tolerance: float = 1e-10) -> fespde.Prediction:
        operator, u, p = self._state(field, tolerance)
        values = self._sensors.read(velocity=u, pressure=p, field=field[:, None])[:, 0]
        return _DarcyPrediction(self, operator, u[:, 0], values + self._offsets, tolerance)

    def solve(self, field: Array, tolerance: float = 1e-10) -> tuple[fd.Function, fd.Function]:
        """The velocity and the pressure."""
        e, (_, u, p) = self._elements, self._state(field, tolerance)
        velocity, pressure = fd.Function(e.V, name="velocity"), fd.Function(e.Q, name="pressure")
        velocity.dat.data_wo.reshape(-1)[:] = u[:, 0]
        pressure.dat.data_wo[:] = p[:, 0] + self._conditions.datum
        if e.spreading is not None:
            whole = fd.Function(fd.FunctionSpace(self.space.mesh.domain, "RT", 1), name="velocity")
            velocity = whole.interpolate(velocity + e.spreading)
        return velocity, pressure

    def flux(self, field: Array, boundary: str | int, tolerance: float = 1e-10) -> float:
        """The outflow ∫ u·n through a boundary. Over all boundaries it adds up to the sources."""
        conditions, numbers = self._conditions, self.space.mesh.boundary(boundary)
        given = {n: conditions.flux[n] for n in numbers if n in conditions.flux}
        outflow = conditions.integral(given, conditions.ds)
        if free := [n for n in numbers if n in conditions.pressure]:
            normal = fd.dot(self.solve(field, tolerance)[0], fd.FacetNormal(self.space.mesh.domain))
            outflow += fd.assemble(normal * conditions.ds(tuple(free)))
        return float(outflow)

    def blind_spots(self, field: Array) -> list[tuple[str, Array, str]]:
        """For any increasing g, the pressure g(p) and the field x − ln g′(p) give the same u."""
        if "velocity" not in self._sensors.measured:
            return []
        # Average around each vertex: interpolating a broken pressure would depend on the partition.
        smooth, dx = fd.Function(fd.FunctionSpace(self.space.mesh.domain, "CG", 1)), self.space.dx
        v, pressure = fd.TestFunction(smooth.function_space()), self.solve(field, 1e-6)[1]
        sums, weights = (fd.assemble(f * v * dx) for f in (pressure, 1))
        smooth.dat.data_wo[:] = sums.dat.data_ro / weights.dat.data_ro
        p = self.space.interpolate(smooth)
        ends = self.space.comm.allgather((p.min(initial=np.inf), p.max(initial=-np.inf)))
        low, high = min(end[0] for end in ends), max(end[1] for end in ends)
        fields = np.polynomial.legendre.legvander(2 * (p - low) / (high - low or 1.0) - 1, 4)[:, 1:]
        mend = "Velocities never can; pressure measurements along the flow would fix it."
        return [("functions of the pressure", fields, mend)]

    def _state(
        self, field: Array, tolerance: float
    ) -> tuple[LumpedOperator | ExactOperator, Array, Array]:
        if total(self.space.comm, np.array(not np.all(np.abs(field) < _LARGEST_FIELD))):
            raise fespde.SolveError(f"the log permeability is NaN or beyond ±{_LARGEST_FIELD:g}.")
        e, operator = self._elements, self._system.at(field)
        u, p = operator.solve(operator.load, e.h[:, None], tolerance, self._guess)
        assert u is not None
        self._guess = p
        if e.inflow is not None:
            u += e.inflow[:, None]
        return operator, u, e.level(p + np.reshape(e.lift, (-1, 1)))


class _DarcyPrediction:
    """A change δx acts as the load M(δx) u. The system is symmetric, so it is its own adjoint."""

    def __init__(
        self,
        model: Darcy,
        operator: LumpedOperator | ExactOperator,
        u: Array,
        values: Array,
        tolerance: float,
    ) -> None:
        self.values, self._operator, self._u, self._tolerance = values, operator, u, tolerance
        self._sensors, self._elements, self._width = model._sensors, model._elements, model._width
        self._velocity = "velocity" in self._sensors.measured

    def tangent(self, directions: Array) -> Array:
        return self._in_batches(self._tangent, directions)

    def adjoint(self, weights: Array) -> Array:
        return self._in_batches(self._adjoint, weights)

    def _tangent(self, directions: Array) -> Array:
        f = self._operator.forcing(self._u, directions)
        h = np.zeros((len(self._elements.h), directions.shape[1]))
        u, p = self._operator.solve(f, h, self._tolerance, velocity=self._velocity)
        changes = {"pressure": self._elements.level(p), "field": directions}
        return self._sensors.read(**changes, **({} if u is None else {"velocity": u}))

    def _adjoint(self, weights: Array) -> Array:
        f = self._sensors.spread("velocity", weights) if self._velocity else None
        h = self._elements.level_transposed(self._sensors.spread("pressure", weights))
        multipliers = self._operator.solve(f, h, self._tolerance)[0]
        assert multipliers is not None
        gradients = self._operator.forcing_transposed(self._u, multipliers)
        if "field" in self._sensors.measured:
            gradients += self._sensors.spread("field", weights)
        return gradients

    def _in_batches(self, product: Callable[[Array], Array], batch: Array) -> Array:
        starts = range(0, batch.shape[1], self._width)
        results = [
            product(np.ascontiguousarray(batch[:, i : i + self._width], float)) for i in starts
        ]
        return results[0] if len(results) == 1 else np.hstack(results)


def _choose(cell: str, elements: str | None, lumped: bool | None) -> tuple[str, bool]:
    natural = "hdiv" if cell in ("triangle", "tetrahedron") else "lagrange"
    elements = natural if elements is None else elements
    if elements not in ("lagrange", "hdiv"):
        raise InputError(f"elements must be 'lagrange' or 'hdiv', not {elements!r}.")
    if lumped is not None and not isinstance(lumped, bool):
        raise InputError(f"lumped must be true or false, not {lumped!r}.")
    if elements == "hdiv" and cell in ("interval", "hexahedron"):
        raise InputError(f"there are no 'hdiv' elements on {cell} cells. Use 'lagrange'.")
    if lumped and elements != natural:
        raise InputError(
            f"'{elements}' elements cannot be lumped on {cell} cells. "
            f"Leave `lumped` out, or use '{natural}' elements."
        )
    return elements, elements == natural if lumped is None else lumped
