"""The unknowns that a problem file may name, and which of them it infers unasked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fespde import Observations

from .properties import SIGNED, kind_of, own_name
from .readings import Readings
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
