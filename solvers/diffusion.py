"""Steady diffusion in continuous elements: the pressure form of Darcy's law."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    VectorFunctionSpace,
    assemble,
    dot,
    dx,
    exp,
    grad,
)

import fespde
from fespde import Array

from .conditions import Conditions


class Diffusion:
    """∇·u = source with u = −exp(x) ∇p, for the field x and p of the given `degree`.

    `pressure` and `flux` (the outward u·n) map boundaries to numbers or UFL expressions; the rest
    of the boundary is closed. If no boundary has a pressure, the mean of p is zero.
    Observations are of "pressure", "velocity" or "field".
    """

    def __init__(
        self,
        space: fespde.FieldSpace,
        observations: Sequence[fespde.Observations] = (),
        *,
        source: Any = 0.0,
        pressure: Mapping[str | int, Any] | None = None,
        flux: Mapping[str | int, Any] | None = None,
        degree: int = 2,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        if type(degree) is not int or not 1 <= degree <= 4:
            raise fespde.InputError(f"the pressure's degree must be 1 to 4, not {degree!r}.")
        given = ({} if each is None else each for each in (pressure, flux))
        self._conditions = conditions = Conditions(space.mesh, source, *given)
        self._dx = dx(space.mesh.domain, degree=2 * degree)
        self._V = V = FunctionSpace(space.mesh.domain, "CG", degree)
        self._bcs = {n: DirichletBC(V, p, n) for n, p in conditions.pressure.items()}
        self._pde = fespde.PDE(
            space,
            observations,
            V,
            self._residual,
            list(self._bcs.values()),
            quantities={
                "pressure": lambda p, x: p + Constant(conditions.datum) if conditions.datum else p,
                "velocity": _velocity,
            },
            zero_mean=None if self._bcs else V,
            solver_options=solver_options,
        )
        self.space, self.observations, self.linear = space, self._pde.observations, False

    def predict(self, field: Array, tolerance: float = 1e-10) -> fespde.Prediction:
        prediction: fespde.Prediction = self._pde.predict(field, tolerance)
        return prediction

    def solve(self, field: Array | float) -> tuple[Function, Function]:
        """The velocity and the pressure."""
        p, mesh = self._pde.solve(field), self.space.mesh.domain
        x = self.space.function(self.space.interpolate(field))
        U = VectorFunctionSpace(mesh, "DG", self._V.ufl_element().degree())
        u = Function(U, name="velocity").interpolate(_velocity(p, x))
        return u, Function(self._V, name="pressure").assign(p + self._conditions.datum)

    def flux(self, field: Array | float, boundary: str | int) -> float:
        """The outflow ∫ u·n through a boundary. The outflows add up to the source exactly."""
        conditions, parts = self._conditions, self.space.mesh.boundary(boundary)
        given = {n: g for n, g in conditions.flux.items() if n in parts}
        outflow = conditions.integral(given, conditions.ds)
        if not (held := tuple(n for n in parts if n in self._bcs)):
            return outflow
        # What the residual leaves at a node of given pressure is the outflow there. A node on two
        # boundaries shares between them only the part that the gradient does not account for.
        w, counts = Function(self._V), np.zeros(self._V.node_count)
        for n, bc in self._bcs.items():
            counts[bc.nodes] += 1
            w.dat.data_with_halos[bc.nodes] += n in held
        w.dat.data_with_halos[:] /= np.maximum(counts, 1)
        p, x = self._pde.solve(field), self.space.function(self.space.interpolate(field))
        un, ds = dot(_velocity(p, x), FacetNormal(self.space.mesh.domain)), conditions.ds
        form = un * ds(held) - un * w * ds(tuple(self._bcs)) - self._residual(p, w, x)
        return outflow + float(assemble(form))

    def _residual(self, p: Any, v: Any, x: Any) -> Any:
        conditions = self._conditions
        return (
            -dot(_velocity(p, x), grad(v)) * self._dx
            - sum(f * v * conditions.dx(n) for n, f in conditions.source.items())
            + sum(g * v * conditions.ds(n) for n, g in conditions.flux.items())
        )


def _velocity(p: Any, x: Any) -> Any:
    return -exp(x) * grad(p)
