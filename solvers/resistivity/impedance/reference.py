"""Differences from a reference scan of the same body, taken when it was uniform.

A reading is predicted as reference + model(x) − model(uniform body). Whatever the model and the
instrument get wrong in both scans cancels.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

import fespde
from fespde import Array, InputError

from ..defaults import MAIN
from .electrodes import CONTACT

# A contact impedance, over resistivity × the electrode's size: least, first and greatest.
_CONTACTS = np.log([1e-3, 0.1, 1e3])


def uniform_fit(model: fespde.Model, size: float) -> dict[str, float]:
    """The logs of the one resistivity, and the one contact if it is unknown, that fit best."""
    space, data = model.space, np.concatenate([each.values for each in model.observations])
    names = [MAIN, *[CONTACT] * (CONTACT in getattr(space, "parts", ()))]
    # The contact is fitted as a multiple of the resistivity, which then only scales the readings.
    logs = np.tri(len(names))
    directions = np.column_stack(
        [uniform(space, dict(zip(names, own, strict=True))) for own in logs.T]
    )

    @lru_cache(1)
    def predict(*x: float) -> fespde.Prediction:
        return model.predict(directions @ x)

    low, start, high = (
        np.array([resistivity, np.log(size) + contact])[: len(names)]
        for resistivity, contact in zip((-np.inf, 0.0, np.inf), _CONTACTS, strict=True)
    )
    values, scale = predict(*start).values, np.linalg.norm(data)
    if values @ data <= 0:
        raise InputError(
            f"{model.observations[0].name}: the readings' signs are not those of a uniform body."
            " Check the electrodes' order, and that a positive current flows into the body."
        )
    start[0] = np.log(values @ data / (values @ values))
    fit = least_squares(
        lambda x: (predict(*x).values - data) / scale,
        start,
        lambda x: predict(*x).tangent(directions) / scale,
        (low, high),
        ftol=1e-6,
    )
    return dict(zip(names, map(float, logs @ fit.x), strict=True))


def uniform(space: fespde.FieldSpace | fespde.Unknowns, logs: dict[str, float]) -> Array:
    if not isinstance(space, fespde.Unknowns):
        return np.full(space.layout.size, logs[MAIN])
    return space.join({name: np.full(space[name].layout.size, x) for name, x in logs.items()})


def matched(
    data: fespde.Observations, reference: fespde.Observations, columns: Sequence[str]
) -> list[list[int]]:
    """For each reading, the reference's rows that agree with it in these columns."""
    if data.quantity != reference.quantity:
        raise InputError(
            f"{data.name} holds {data.quantity}s, and the reference {reference.quantity}s."
        )
    rows = dict[tuple[float, ...], list[int]]()
    for row, key in enumerate(zip(*(reference.columns[c].tolist() for c in columns), strict=True)):
        rows.setdefault(key, []).append(row)
    keys = list(zip(*(data.columns[c].tolist() for c in columns), strict=True))
    if missing := [key for key in keys if key not in rows]:
        first = ", ".join(f"{c} {k:g}" for c, k in zip(columns, missing[0], strict=True))
        raise InputError(
            f"{data.name}: the reference lacks {len(missing)} of its readings, such as that of"
            f" {first}. Leave those out."
        )
    return [rows[key] for key in keys]
