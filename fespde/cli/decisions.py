"""What the commands that read a finished run share."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..fem.probe import Probe
from ..fem.space import FieldSpace
from ..files.problem.problem import outside_mesh
from ..files.report.pictures import plot
from ..files.results import load
from ..files.store.paraview import write_vtu
from ..files.tables.tables import AXES, read_points, to_csv
from ..inference.core.posterior import Posterior
from ..linalg.parallel import Array, on_root
from .terminal import say, warn

PICTURES = (".png", ".pdf", ".svg")


@contextmanager
def finished_run(folder: Path) -> Iterator[Posterior]:
    """The result, and then its warnings. Whatever libraries print meanwhile stays off stdout."""
    with redirect_stdout(sys.stderr):
        posterior = load(folder)
        yield posterior
    warn(posterior.summary.warnings)


def points_in(space: FieldSpace, path: Path) -> Array:
    points, lines, notes = on_root(space.comm, lambda: read_points(path, space.mesh.dimension))
    with outside_mesh(path, lines):
        Probe(space.function_space, points)
    warn(notes)
    return points


def print_table(points: Array, columns: Mapping[str, Array]) -> None:
    say(to_csv([*AXES[: points.shape[1]], *columns], [points, *columns.values()]).rstrip())


def write_or_print(
    folder: Path,
    output: Path | None,
    points: Path | None,
    columns: Callable[[Posterior, Array | None], Mapping[str, Array]],
) -> None:
    """Write named fields to a new file, or print their values at the points of a table."""
    if output and output.suffix.lower() not in (".vtu", *PICTURES):
        raise InputError(f"end the name {output} with .vtu, .png, .pdf or .svg, or give --points.")
    if output and on_root(MPI.COMM_WORLD, lambda: os.path.lexists(output)):
        raise InputError(f"{output} already exists. Choose another name.")
    with finished_run(folder) as posterior:
        x = points_in(posterior.space, points) if points else None
        values = columns(posterior, x)
        if output and output.suffix.lower() in PICTURES:
            plot(posterior.space, values, output, same_scale=True)
        elif output:
            write_vtu(posterior.space, values, output)
    if x is None:
        say(f"Wrote {output}")
    else:
        print_table(x, values)
