"""What pumping changes in a confined aquifer, which does not depend on its state at rest."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from fespde import Array, InputError, Observations, Probe, Survey, Term

from ..chained import placing
from .bores import Poles
from .boundaries import Boundaries
from .properties import Properties
from .readings import Steps


def drawdown_survey(
    properties: Properties,
    boundaries: Boundaries,
    V: Any,
    poles: Poles,
    steps: Steps,
    receivers: Array,
    size: int,
    solver: Any,
) -> Survey:
    """`size` rows, to which each step adds the drawdown at its receiver.

    The poles are followed by `outlets`. There the receiver is the outflow that the wells take.
    """
    terms = _terms(properties, boundaries)
    if np.isfinite(steps.lag).any():
        properties.require(storage := properties.kind.storage, "flow in time")
        factor, powers = properties.split({storage: 1})
        terms.append(Term(lambda u, v: factor * u * v * boundaries.dx, powers, shifted=True))
    fed = boundaries.held or boundaries.river or "leakage" in properties
    if not fed and np.isinf(steps.lag).any():
        raise InputError(
            "a closed aquifer that is pumped has no steady state. Give the readings their `time`,"
            " or the aquifer a `head`, a `river` or `leakage`."
        )
    lags, which_lag = np.unique(steps.lag, return_inverse=True)
    shifts, weights = Survey.step_response(lags)
    # However often a well's rate changes, it makes one entry in a row.
    entries, entry = np.unique([steps.row, steps.well, receivers], axis=1, return_inverse=True)
    rates = placing(entry.ravel(), entries.shape[1], steps.change) @ placing(which_lag, len(lags)).T
    held = boundaries.conditions(V, dict.fromkeys(boundaries.held, 0.0))
    return Survey(
        properties.unknowns,
        [Observations(None, np.zeros(size))],
        V,
        terms,
        poles.shares @ Probe(V, poles.points).matrix,
        (entries[0], entries[1], entries[2], rates @ weights),
        shifts=shifts,
        held=[*range(len(boundaries.river)), *held],
        solver=solver,
    )


def _terms(properties: Properties, boundaries: Boundaries) -> list[Term]:
    def conduction(tensor: Any, u: Any, v: Any) -> Any:
        return fd.inner(tensor * fd.grad(u), fd.grad(v)) * boundaries.dx

    def exchange(integral: Any, name: str, terminal: int | None = None) -> Term:
        factor, powers = properties.split({name: 1})
        return Term(lambda u, v: integral(factor * u * v), powers, terminal=terminal)

    terms = [Term(partial(conduction, A), powers) for A, powers in properties.conduction()]
    if "leakage" in properties:
        terms.append(exchange(boundaries.from_above, "leakage"))
    for i, river in enumerate(boundaries.river):
        name = properties.name_for("conductance", river)
        terms.append(exchange(partial(boundaries.along, river), name, i))
    return terms
