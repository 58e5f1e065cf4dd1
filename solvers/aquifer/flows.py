"""Heads, drawdowns and discharges, from the aquifer at rest and what pumping changes."""

from typing import Any

import firedrake as fd
import numpy as np

from fespde import Array, InputError, Probe, SolveError

from ..chained import Chained, placing
from .bores import Bores, Poles
from .boundaries import FAR, Boundaries
from .drawdown import drawdown_survey
from .properties import Properties
from .readings import FLOWS, NONE, Readings, Steps
from .steady import Equation, Steady
from .wells import find

_FELT = 0.1  # the share of a well's water that may come across the far edge


class Flows:
    """What both kinds of aquifer share. A row's target is its pole, or its outlet after those."""

    def __init__(
        self, properties: Properties, boundaries: Boundaries, readings: Readings, V: Any
    ) -> None:
        self.properties, self.boundaries, self.readings, self.V = (
            properties,
            boundaries,
            readings,
            V,
        )
        self.poles = poles = Poles(boundaries.mesh, readings)
        self.drawdown, self.head, self.discharge = (readings.quantity == name for name in FLOWS)
        self.first_outlet, self.targets = poles.shares.shape[0], readings.place.copy()
        names = readings.boundary[self.discharge]
        outlets = find("head, river or flux on", names, boundaries.outlets, "discharge")
        self.targets[self.discharge] = self.first_outlet + outlets
        self._bores = Bores(properties, readings, poles) if len(readings.own_steps.row) else None

    def bore_losses(self, vector: Array) -> Chained:
        nothing = Chained(np.zeros(self.readings.size), [], self.properties.unknowns)
        return self._bores(vector) if self._bores else nothing


class Confined(Flows):
    """The equation is linear, so a head is that at rest less the drawdown."""

    def __init__(self, *shared: Any, leakage_head: Any, solver: Any) -> None:
        super().__init__(*shared)
        readings, steps, self._solver = self.readings, self.readings.steps, solver
        receivers = self.targets[steps.row]
        own = receivers == steps.well
        receivers[own] = self.poles.ring[steps.well[own]]
        # The outlets that come last have a given flux, which no well changes.
        felt = receivers < self.first_outlet + len([*self.boundaries.river, *self.boundaries.held])
        steps = steps.select(felt)
        self._pumped = self._survey(steps, receivers[felt], readings.size) if felt.any() else None
        self._rest = None
        if len(rows := np.flatnonzero(self.head | self.discharge)):
            equation = Equation(self.properties, self.boundaries, self.V, leakage_head, None)
            self._rest = Steady(equation, readings, self.poles, 0 * rows + NONE, self.targets[rows])
            self._to_rows, self._datum = placing(rows, readings.size), equation.datum * self.head

    def _survey(self, steps: Steps, receivers: Any, size: int) -> Any:
        parts = self.properties, self.boundaries, self.V, self.poles
        return drawdown_survey(*parts, steps, receivers, size, self._solver)

    def __call__(self, vector: Array, tolerance: float) -> Chained:
        flows = self.bore_losses(vector)
        if self._pumped:
            flows += Chained.of(self._pumped.predict(vector, tolerance), flows.space)
        if not self._rest:
            return flows
        rest = self._rest(vector, tolerance).mapped(self._to_rows)
        datum = Chained(self._datum, [], flows.space)
        return datum + rest + flows.scaled(np.where(self.drawdown, 1.0, -1.0))

    def checks(self, vector: Array) -> list[str]:
        """Each well is asked how much of its water crosses the far edge at its longest lag."""
        steps = self.readings.steps
        if not self.boundaries.is_open or not len(wells := np.unique(steps.well)):
            return []
        rows = np.arange(len(wells))
        lags = np.array([steps.lag[steps.well == well].max() for well in wells])
        edge = 0 * rows + self.first_outlet + self.boundaries.outlets.index(FAR)
        survey = self._survey(Steps(rows, wells, np.ones(len(rows)), lags), edge, len(rows))
        shares = survey.predict(vector).values
        if shares.max() < _FELT:
            return []
        name = self.readings.wells.names[wells[worst := np.argmax(shares)]]
        when = "in the steady state" if np.isinf(lags[worst]) else "by the last reading"
        return [
            f"the drawdown reaches the mesh's edge: {when}, {min(shares[worst], 1):.0%} of the"
            f" water of well '{name}' comes across it. The result then"
            " depends on where the edge is. Give the mesh a longer `reach`, or give the aquifer its"
            " real boundaries or its leakage."
        ]


class Unconfined(Flows):
    """Dupuit's aquifer. Tests do not superpose, so each is solved for itself."""

    def __init__(self, *shared: Any, leakage_head: Any, base: Any) -> None:
        super().__init__(*shared)
        readings, poles = self.readings, self.poles
        if np.isfinite(readings.steps.lag).any():
            raise InputError(
                "an aquifer with a `base` is unconfined, and its flow must be steady. Leave out the"
                " readings' times, or leave out `base`: that holds while drawdowns are small beside"
                " the saturated thickness."
            )
        if not isinstance(base, fd.Constant):
            base = fd.Function(self.V).interpolate(base)
        self._equation = Equation(self.properties, self.boundaries, self.V, leakage_head, base)
        rows = np.flatnonzero(self.targets != NONE)
        tests = np.where(np.isin(rows, readings.steps.row), readings.test[rows], NONE)
        own, targets = np.unique(readings.own_steps.row), self.targets.copy()
        targets[own] = poles.ring[targets[own]]
        # A drawdown needs the level at rest, and a ring's reading its step to the well at rest.
        again = np.flatnonzero(self.drawdown)
        asked = [(rows, targets), (own, self.targets), (own, targets), (again, self.targets)]
        where = np.concatenate([at[some] for some, at in asked])
        tests = np.r_[tests, np.full(len(where) - len(rows), NONE)]
        self._steady = Steady(self._equation, readings, poles, tests, where)
        into = np.concatenate([some for some, _ in asked])
        counts = [len(some) for some, _ in asked]
        self._now = placing(into, readings.size, np.repeat([1, 1, -1, 0], counts))
        self._rest = placing(into, readings.size, np.repeat([0, 0, 0, 1], counts))
        floor = fd.Function(self.V).interpolate(base).dat.data_ro
        floors = (
            poles.shares @ Probe(self.V, poles.points).evaluate(floor) if len(poles.points) else 0
        )
        self._floor = np.zeros(readings.size)
        self._floor[self.head] = np.atleast_1d(floors)[self.targets[self.head]]

    def __call__(self, vector: Array, tolerance: float) -> Chained:
        steady = self._steady(vector, tolerance)
        now = steady.mapped(self._now) + self.bore_losses(vector).scaled(-1.0)
        wet = _thickness(now, self.head | self.drawdown).scaled(1.0 * self.head - self.drawdown)
        before = _thickness(steady.mapped(self._rest), self.drawdown)
        floor = Chained(self._floor, [], now.space)
        return floor + wet + before + now.scaled(1.0 * self.discharge)

    def checks(self, vector: Array) -> list[str]:
        least = min(pde.solve(vector).dat.data_ro.min() for pde in self._steady.pdes.values())
        if min(self.V.comm.allgather(least)) >= 0:
            return []
        return [
            "the water table falls to the `base` in places, where the aquifer would run dry and"
            " Dupuit's model does not hold. Check the base, the rates and the recharge."
        ]


def _thickness(potential: Chained, rows: Any) -> Chained:
    """The saturated thickness in these rows, and zero in the others."""
    if np.any(potential.values[rows] <= 0):
        raise SolveError("the aquifer runs dry where it is read")
    thickness = np.sqrt(2 * np.where(rows, potential.values, 1.0))
    return potential.through(rows * thickness, rows / thickness)
