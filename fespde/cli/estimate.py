"""`fespde estimate`."""

import csv
import io
from collections.abc import Callable, Sequence
from pathlib import Path

import firedrake
import numpy as np

from ..errors import InputError
from ..fem.space import FieldSpace
from ..files.problem.run_folder import RunFolder
from ..linalg.parallel import Array, total
from .decisions import finished_run
from .terminal import say

Quantity = Callable[[Array], float]


def estimate(
    folder: Path, flux: Sequence[str], average: Sequence[str | None], level: float
) -> None:
    if not flux and not average:
        raise InputError("name a quantity: --flux BOUNDARY, or --average [REGION].")
    quantities: dict[str, Quantity] = {}
    with finished_run(folder) as posterior:
        if flux:
            model = RunFolder(folder).problem().model
            posterior = posterior.on(model.space)
            quantities |= {f"flux through {name}": _flux(model, name) for name in flux}
        for region in average:
            name = f"average over {region}" if region else "average"
            quantities[name] = _average(posterior.space, region)
        estimates = {name: posterior.estimate(each, level) for name, each in quantities.items()}
    rows = ([name, each.value, *(each.interval or ())] for name, each in estimates.items())
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows([["quantity", "median", "low", "high"], *rows])
    say(table.getvalue().rstrip())


def _flux(model: object, boundary: str) -> Quantity:
    if not callable(flux := getattr(model, "flux", None)):
        raise InputError("this model has no method flux(field, boundary). Leave --flux out.")
    return lambda field: float(flux(field, boundary))


def _average(space: FieldSpace, region: str | None) -> Quantity:
    cells = space.dx(space.mesh.region(region)) if region else space.dx
    v = firedrake.TestFunction(space.function_space)
    weights = np.array(firedrake.assemble(v * cells).dat.data_ro)
    weights /= total(space.comm, weights.sum())
    return lambda field: float(space.layout.dot(weights, field))
