"""The sources and boundary conditions of a Darcy problem, checked and in UFL."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from firedrake import Constant, FunctionSpace, TestFunction, assemble, ds, dx

from fespde import InputError, Mesh

Parts = dict[Any, Any]


class Conditions:
    """`source`, `pressure` and `flux` each map the number of a part of the mesh to an expression.

    Pressures are measured from `datum`, so that a large constant in them costs no digits.
    """

    def __init__(
        self, mesh: Mesh, source: Any, pressure: Any, flux: Any, *, unknown_source: bool = False
    ) -> None:
        self.mesh = mesh
        if isinstance(source, Mapping):
            self.source = _parts("source", source, mesh.region)
        else:
            self.source = {"everywhere": _expression("source", source)}
        self.pressure = _parts("pressure", pressure, mesh.boundary)
        self.flux = _parts("flux", flux, mesh.boundary)
        for number in self.pressure.keys() & self.flux.keys():
            names = [
                next(name for name in given if number in mesh.boundary(name))
                for given in (pressure, flux)
            ]
            raise InputError(
                f"pressure '{names[0]}' and flux '{names[1]}' share a boundary. Give it only one."
            )
        mesh.require_on_every_piece(pressure, "pressure")
        self.dx, self.ds = dx(mesh.domain, degree=4), ds(mesh.domain, degree=4)
        self.datum = 0.0
        if self.pressure:
            area = self.integral(dict.fromkeys(self.pressure, Constant(1.0)), self.ds)
            self.datum = self.integral(self.pressure, self.ds) / area
            self.pressure = {n: p - Constant(self.datum) for n, p in self.pressure.items()}
        elif unknown_source:
            raise InputError(
                "no boundary has a pressure, so the sources must balance the outflow, and an "
                "unknown source would not. Give a boundary a `pressure`."
            )
        else:
            self._check_balance()

    def integral(self, parts: Parts, measure: Any) -> float:
        cells = FunctionSpace(self.mesh.domain, "DG", 0)
        return float(self.mesh.comm.allreduce(load(parts, cells, measure).sum()))

    def _check_balance(self) -> None:
        terms = (self.source, self.dx), (self.flux, self.ds)
        inflow, outflow = (self.integral(*term) for term in terms)
        size = sum(self.integral({n: abs(f) for n, f in parts.items()}, d) for parts, d in terms)
        # Quadrature and faceted boundaries leave a small gap, which the elements spread evenly.
        if abs(inflow - outflow) > 1e-3 * size:
            raise InputError(
                f"the sources add up to {inflow:.6g} but the outflow to {outflow:.6g}, and no "
                "boundary has a pressure. Balance them, or give a boundary a `pressure`."
            )


def load(parts: Parts, V: Any, measure: Any, test: Callable[[Any], Any] = lambda v: v) -> Any:
    """The owned entries of Σ ∫ expression · test(v), each over its part."""
    vector = np.zeros(V.dof_dset.size * V.block_size)
    if parts:
        v = test(TestFunction(V))
        form = sum(value * v * measure(number) for number, value in parts.items())
        vector += assemble(form).dat.data_ro.ravel()
    if not all(V.mesh().comm.allgather(np.isfinite(vector).all())):
        raise InputError("a source, pressure or flux is not finite everywhere. Check its formula.")
    return vector


def _parts(key: str, given: Any, numbers: Callable[[Any], Any]) -> Parts:
    if not isinstance(given, Mapping):
        raise InputError(
            f"{key} maps each boundary's name or number to a value, such as "
            f"{key} = {{ west = 1.0 }}; it cannot be {given!r}."
        )
    parts: Parts = {}
    names: dict[int, Any] = {}
    for name, value in given.items():
        try:
            found = numbers(name)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        for number in found:
            if number in parts:
                raise InputError(f"{key}: '{names[number]}' and '{name}' overlap. Give only one.")
            parts[number], names[number] = _expression(f"{key} on '{name}'", value), name
    return parts


def _expression(what: str, value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return Constant(float(value))  # a literal would compile a new kernel for each value
    if getattr(value, "ufl_shape", None) == ():
        return value
    raise InputError(f"{what} must be a finite number or a scalar UFL expression, not {value!r}.")
