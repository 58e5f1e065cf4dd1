"""Steady heads and discharges: of any aquifer at rest, and of an unconfined one that is pumped."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from fespde import PDE, Array, Experiments, InputError, Observations, Probe, Tabulated

from ..chained import Chained, placing
from .bores import Poles
from .boundaries import FAR, Boundaries
from .properties import Properties
from .readings import NONE, Readings, Rows

_THINNEST = 1e-12  # of the usual saturated thickness, so that its root has a slope


class Equation:
    """The steady equation for the potential u.

    That is the head less a `datum`. With a `base` it is half the square of the saturated thickness,
    in which Dupuit's equation is linear unless the base slopes or water leaks.
    """

    def __init__(
        self, properties: Properties, boundaries: Boundaries, V: Any, leakage_head: Any, base: Any
    ) -> None:
        self.properties, self.boundaries, self.V = properties, boundaries, V
        self.base, self._above, mesh = base, leakage_head, boundaries.mesh
        if "leakage" in properties and leakage_head is None:
            raise InputError("heads in a leaky aquifer need the `leakage_head`, that above it.")
        if base is not None and boundaries.is_open:
            raise InputError(
                f"an unconfined aquifer needs a head on the mesh's edge: head = {{ {FAR} = ... }}."
            )
        levels = {**boundaries.head, **boundaries.river}
        if not levels and "leakage" not in properties:
            raise InputError(
                "nothing fixes the level of the heads. Give a `head`, a `river` or `leakage`, as in"
                f" head = {{ {mesh.boundaries[-1]} = 20.0 }}, or give the readings as drawdowns."
            )
        if "leakage" not in properties and levels.keys() <= {*mesh.boundaries}:
            mesh.require_on_every_piece(levels, "head or a river")
        self.datum = self._mean(levels, lambda h: h)
        self._usual = 0.0 if base is None else self._mean(levels, self._potential)
        for name, head in boundaries.head.items() if base is not None else ():
            if fd.assemble(boundaries.along(name, fd.max_value(base - head, 0))) > 0:
                raise InputError(f"the head on '{name}' lies below the `base`. Raise it.")

    def _mean(self, levels: Mapping[str, Any], function: Any) -> float:
        parts = [(partial(self.boundaries.along, name), h) for name, h in levels.items()]
        integral, level = parts[0] if parts else (self.boundaries.from_above, self._above)
        return float(fd.assemble(integral(function(level))) / fd.assemble(integral(fd.Constant(1))))

    def _potential(self, head: Any) -> Any:
        return head - fd.Constant(self.datum) if self.base is None else (head - self.base) ** 2 / 2

    def _thickness(self, u: Any) -> Any:
        return fd.sqrt(2 * fd.max_value(u, fd.Constant(_THINNEST * self._usual)))

    def head(self, u: Any) -> Any:
        return u + fd.Constant(self.datum) if self.base is None else self.base + self._thickness(u)

    def _exchange(self, river: str, u: Any, x: Any) -> Any:
        conductance = self.properties.product(
            {self.properties.name_for("conductance", river): 1}, x
        )
        return conductance * (self.head(u) - self.boundaries.river[river])

    def residual(self, sink: Any, u: Any, v: Any, x: Any) -> Any:
        properties, boundaries, slope = self.properties, self.boundaries, fd.grad(u)
        if self.base is not None and not isinstance(self.base, fd.Constant):
            slope += self._thickness(u) * fd.grad(self.base)
        form = sum(
            properties.product(powers, x) * fd.inner(A * slope, fd.grad(v)) * boundaries.dx
            for A, powers in properties.conduction()
        )
        if sink is not None:
            form += sink * v * boundaries.dx
        if "recharge" in properties:
            form -= boundaries.from_above(properties.product({"recharge": 1}, x) * v)
        if "leakage" in properties:
            leakage = properties.product({"leakage": 1}, x)
            form += boundaries.from_above(leakage * (self.head(u) - self._above) * v)
        form += sum(boundaries.along(name, q * v) for name, q in boundaries.flux.items())
        return form + sum(
            boundaries.along(r, self._exchange(r, u, x) * v) for r in boundaries.river
        )

    def pde(self, sets: list[Observations], load: Array | None = None) -> PDE:
        """With a `load` of wells on V's nodes. "outlet 0" is the discharge through that one."""
        boundaries, V = self.boundaries, self.V
        residual = partial(self.residual, None if load is None else self._density(load))
        bcs = boundaries.conditions(V, {k: self._potential(h) for k, h in boundaries.head.items()})
        # A node on two fixed heads belongs to the first, as in a survey.
        ones = {name: fd.Function(V) for name in boundaries.head}
        for i, one in enumerate(ones.values()):
            for j, bc in reversed([*enumerate(bcs[: i + 1])]):
                one.dat.data_with_halos[bc.nodes] = i == j

        def discharge(name: str, u: Any, x: Any) -> Any:
            if name in ones:  # what the equation leaves over there, which conserves water exactly
                return -residual(u, ones[name], x)
            if name in boundaries.river:
                return boundaries.along(name, self._exchange(name, u, x))
            return boundaries.along(name, boundaries.flux.get(name, fd.Constant(0.0)))

        outlets = {f"outlet {i}": partial(discharge, k) for i, k in enumerate(boundaries.outlets)}
        space, guess = self.properties.unknowns, fd.Constant(self._usual)
        pde: PDE = PDE(space, sets, V, residual, bcs, quantities=outlets, guess=guess)
        return pde

    def _density(self, load: Array) -> Any:
        """The function whose integral against each of V's is the load there."""
        V, density, dual = self.V, fd.Function(self.V), fd.Cofunction(self.V.dual())
        dual.dat.data_wo[:] = load
        mass = fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * self.boundaries.dx)
        fd.solve(mass, density, dual, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
        return density


class Steady:
    """For each request, in its test, the potential at a pole or the discharge through an outlet.

    Outlets are numbered after the poles. Each test is one solve, with its wells' last rates.
    """

    def __init__(
        self, equation: Equation, readings: Readings, poles: Poles, tests: Rows, targets: Rows
    ) -> None:
        (tests, targets), which = np.unique([tests, targets], axis=1, return_inverse=True)
        self._spread, count = placing(which.ravel(), len(tests)).T, poles.shares.shape[0]
        self.pdes, blocks = dict[int, PDE](), []
        for test in np.unique(tests).tolist():
            own = targets[tests == test]
            shares = poles.shares[own[own < count]]
            used = np.unique(shares.indices)
            sets = [Observations(poles.points[used], 0 * used, "state")] if len(used) else []
            sets += [Observations(None, [0], f"outlet {i}") for i in own[own >= count] - count]
            load = None if test == NONE else _load(equation.V, readings, poles, test)
            self.pdes[test] = equation.pde(sets, load)
            blocks += [shares[:, used], sparse.eye_array(np.sum(own >= count))]
        self._means = sparse.csr_array(sparse.block_diag(blocks))
        self._model = Experiments(self.pdes.values())

    def __call__(self, vector: Array, tolerance: float) -> Chained:
        space = self._model.space
        means = Chained.of(self._model.predict(vector, tolerance), space).mapped(self._means)
        return Chained.of(Tabulated(means, space.layout), space).mapped(self._spread)


def _load(V: Any, readings: Readings, poles: Poles, test: int) -> Array:
    steps = readings.steps
    felt = steps.row == steps.row[readings.test[steps.row] == test].min(initial=readings.size)
    rates = np.bincount(steps.well[felt], steps.change[felt], poles.shares.shape[0])
    return Probe(V, poles.points).adjoint(poles.shares.T @ rates)
