"""The unknowns that a problem file may name, which it infers unasked, and where they start."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fespde import FieldSpace, Observations

from .properties import SIGNED, Properties, kind_of, own_name
from .readings import Readings
from .theis import fit_uniform
from .wells import NO_PUMPING, Pumping, Wells

_FEW_PLACES = 20
_SKIN = {"type": "scalar", "median": 0.0, "std": 5.0}
_CONDUCTANCE = {"type": "scalar", "positive": True}


def unknowns(
    observations: Sequence[Observations],
    wells: Wells | None = None,
    pumping: Pumping | None = None,
    river: Mapping[str, Any] | None = None,
    conductance: Any = None,
    skin: Any = None,
    base: Any = None,
) -> dict[str, dict[str, Any]]:
    """Fields of T and, if time tells of it, S. Each skin and conductance that is not given."""
    widths = [each.points.shape[1] for each in observations if each.placed]
    dimension = wells.points.shape[1] if wells else max(widths, default=2)
    wells, kind = wells or Wells([], np.empty((0, dimension))), kind_of(dimension, base is not None)
    readings = Readings(observations, wells, pumping or NO_PUMPING, dimension)
    keys = {name: dict[str, Any](positive=name not in SIGNED) for name in kind.properties}
    keys[kind.flow]["type"] = "matern"
    if kind.storage and np.isfinite(readings.steps.lag).any():
        keys[kind.storage]["type"] = "matern"
    # A few wells cannot tell a field's range and std. Learning them fits the model's own error
    # with a rough field, which predicts other tests badly and with too much confidence.
    if len(readings.steps.row) and readings.width and len(readings.points) <= _FEW_PLACES:
        for name in filter(None, (kind.flow, kind.storage)):
            keys[name] |= {"range": readings.width, "std": 1.0}

    pumped = wells.names[np.unique(readings.own_steps.well)].tolist()
    if isinstance(skin, Mapping) or (skin is None and len(pumped) > 1):
        keys |= {own_name("skin", w): dict(_SKIN) for w in pumped if w not in (skin or ())}
    elif pumped and skin is None:
        keys["skin"] |= _SKIN
    for name in river or ():
        lacking = isinstance(conductance, Mapping) and name not in conductance
        keys[own_name("conductance", name)] = dict(_CONDUCTANCE) if lacking else {"positive": True}
    if river and conductance is None:
        keys["conductance"]["type"] = "scalar"
    return keys


def first_guess(properties: Properties, readings: Readings) -> dict[str, float]:
    """T and S of a Theis fit, and a leakage and conductances that the readings just feel.

    Far from those the readings do not respond at all, and a search would stay where it began.
    """
    kind, fit, width = properties.kind, fit_uniform(readings), readings.width
    levels = {"field": fit.flow, kind.flow: fit.flow, kind.storage: fit.storage}
    flow = fit.flow if np.isfinite(fit.flow) else 1.0
    if kind.flow in properties.given:
        cells = FieldSpace(properties.mesh, 0)
        flow = cells.average(cells.interpolate(properties.given[kind.flow]))
    length = width or np.ptp(properties.mesh.bounds[0])
    thickness = np.ptp(properties.mesh.bounds[2]) if properties.mesh.dimension == 3 else 1.0
    longest = readings.steps.lag[np.isfinite(readings.steps.lag)].max(initial=0.0)
    # The square of the leakage factor: as far as the cone has spread, or as the wells do.
    spread = np.fmax(fit.flow / fit.storage * longest, length**2)
    levels["leakage"] = flow * thickness / spread
    levels |= {k: flow / length for k in properties.unknowns if k.startswith("conductance")}
    guesses = {name: float(np.log(x)) for name, x in levels.items() if np.isfinite(x)}
    # The mesh's own size, from which a range would start, may be a hundred times the wells'.
    return guesses | {f"{name}.range": width for name in ("field", *kind.properties) if width}
