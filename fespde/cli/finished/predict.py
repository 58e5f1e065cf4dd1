"""`fespde predict`. Rank 0 answers from the file alone."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...files.store import layout
from ...files.store.stored import StoredResult
from ...files.tables.coordinates import read_points
from ...files.tables.outside import outside_mesh
from ...linalg.parallel import on_root
from ..terminal import chosen_unknown, print_table, warn


def predict(folder: Path, points: Path, unknown: str | None) -> None:
    on_root(MPI.COMM_WORLD, lambda: _predict(layout.result_in(folder), points, unknown))


def _predict(path: Path, points: Path, unknown: str | None) -> None:
    with layout.reading(path), layout.opened(path) as file:
        result = StoredResult(file)
        name = chosen_unknown(unknown, result.fields, result.main)
        places = read_points(points, result.bounds, result.crs)
        with outside_mesh(points, places.lines):
            mean, std = result.predict(name, places.points)
            natural = result.natural(name, places.points, mean, std)
    warn([*places.warnings, *result.warnings])
    if np.isnan(std).any():
        warn([f'the method "{result.method}" gives no error bars, so std is nan.'])
    print_table({**places.given, **natural, "mean": mean, "std": std})
