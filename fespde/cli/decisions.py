"""What the commands that read a finished run share."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..files.images.maps import GEOTIFF, write_bands, write_geotiff
from ..files.images.pixel_grid import PixelGrid
from ..files.problem.images import result_placement
from ..files.problem.problem import outside_mesh
from ..files.report.pictures import plot
from ..files.results import load
from ..files.store.paraview import write_vtu
from ..files.tables.coordinates import Places, read_points
from ..files.tables.projection import standard_name
from ..files.tables.tables import to_csv
from ..inference.core.posterior import Posterior
from ..linalg.parallel import Array, on_root
from ..models.observations import common_crs
from .terminal import say, warn

PICTURES = (".png", ".pdf", ".svg")


@contextmanager
def finished_run(folder: Path) -> Iterator[Posterior]:
    """The result, and then its warnings. Whatever libraries print meanwhile stays off stdout."""
    with redirect_stdout(sys.stderr):
        posterior = load(folder)
        yield posterior
    warn(posterior.summary.warnings)


def crs_of(posterior: Posterior) -> str:
    return common_crs(fit.observations for fit in posterior.fits)


def points_in(posterior: Posterior, path: Path) -> Places:
    space, bounds = posterior.space, posterior.space.mesh.bounds
    places = on_root(space.comm, lambda: read_points(path, bounds, crs_of(posterior)))
    with outside_mesh(path, places.lines):
        posterior.covered(places.points)
    warn(places.warnings)
    return places


def print_table(columns: Mapping[str, Array]) -> None:
    say(to_csv(list(columns), list(columns.values())).rstrip())


def require_new(output: Path) -> None:
    if on_root(MPI.COMM_WORLD, lambda: os.path.lexists(output)):
        raise InputError(f"{output} already exists. Choose another name.")


def write_map(
    folder: Path,
    posterior: Posterior,
    fields: Mapping[str, Array],
    output: Path,
    spacing: float | None = None,
    crs: str | None = None,
) -> None:
    """A GeoTIFF. The result of an image is in pixels, and lies where that image does."""
    space, own = posterior.space, crs_of(posterior)
    if image := on_root(space.comm, lambda: result_placement(folder)):
        if spacing or crs:
            raise InputError("this result keeps the grid of its image. Give no --spacing or --crs.")
        write_bands(space, fields, output, PixelGrid(image.shape).points, image)
    elif own and crs and standard_name(crs) != own:
        raise InputError(f"the result is in {own}. Leave out --crs, and reproject it in a GIS.")
    else:
        write_geotiff(space, fields, output, crs=crs or own, spacing=spacing)


def write_or_print(
    folder: Path,
    output: Path | None,
    points: Path | None,
    columns: Callable[[Posterior, Array | None], Mapping[str, Array]],
) -> None:
    """Write named fields to a new file, or print their values at the points of a table."""
    if output and output.suffix.lower() not in (".vtu", *GEOTIFF, *PICTURES):
        raise InputError(
            f"end the name {output} with .tif, .vtu, .png, .pdf or .svg, or give --points."
        )
    if output:
        require_new(output)
    with finished_run(folder) as posterior:
        places = points_in(posterior, points) if points else None
        values = columns(posterior, places.points if places else None)
        if output and output.suffix.lower() in PICTURES:
            plot(posterior.space, values, output, same_scale=True)
        elif output and output.suffix.lower() in GEOTIFF:
            write_map(folder, posterior, values, output)
        elif output:
            write_vtu(posterior.space, values, output)
    if places is None:
        say(f"Wrote {output}")
    else:
        print_table({**places.given, **values})
