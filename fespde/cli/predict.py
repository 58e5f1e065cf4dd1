"""`fespde predict`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..files.problem import outside_mesh
from ..files.results import load
from ..files.tables import AXES, read_points, to_csv
from ..linalg.parallel import on_root
from .terminal import warn


def predict(folder: Path, points: Path) -> None:
    comm = MPI.COMM_WORLD
    with redirect_stdout(sys.stderr):  # libraries print too
        posterior = load(folder)
        dimension = posterior.space.mesh.dimension
        x, lines, notes = on_root(comm, lambda: read_points(points, dimension))
        with outside_mesh(points, lines):
            mean, std = posterior.predict(x)
    warn(notes)
    if np.isnan(std).any():
        warn([f'the method "{posterior.summary.method}" gives no error bars, so std is nan.'])
    if comm.rank == 0:
        sys.stdout.write(to_csv([*AXES[:dimension], "mean", "std"], [x, mean, std]))
