"""An image among a problem's observations, and the result as images."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...linalg.parallel import Array, on_root
from ..images.geotiff import Placement, placement_of
from ..images.images import WRITTEN, read_image, write_image
from ..images.maps import GEOTIFF
from ..images.pixel_grid import PixelGrid
from ..results import load
from ..tables.measurements import Measurements
from ..tables.screening import no_data_markers
from .file import ImageSource

COLOURS = ("red", "green", "blue")


@dataclass(frozen=True)
class Picture:
    """An image of a problem. Each of its `channels` is a run; a grey image's one is called ""."""

    path: Path
    grid: PixelGrid
    channels: Sequence[str]

    def outputs(self, folder: Path) -> dict[str, Path]:
        suffix = self.path.suffix.lower() if self.path.suffix.lower() in WRITTEN else ".png"
        return {name: folder / f"result_{name}{suffix}" for name in ("mean", "std")}

    def written(self, folder: Path) -> list[Path]:
        paths = self.outputs(folder).values()
        return on_root(self.grid.comm, lambda: [path for path in paths if os.path.lexists(path)])

    def write(self, folder: Path) -> list[Path]:
        """Turn the channels' results into those images that are not there yet. Collective."""
        posteriors, paths = (
            [load(folder / name, self.grid.comm).main for name in self.channels],
            self.written(folder),
        )
        for name, path in self.outputs(folder).items():
            layers = np.dstack([self.grid.pixels(getattr(p, name), p.space) for p in posteriors])
            if path not in paths and np.isfinite(layers).all():
                write_image(path, layers.squeeze(), like=self.path, comm=self.grid.comm)
                paths.append(path)
        return paths


def result_placement(folder: Path) -> Placement | None:
    """Where the image lies that the run in this folder was made from, if on a map."""
    parent = folder.resolve().parent if folder.resolve().name in COLOURS else folder
    return next(
        (placement_of(path) for path in parent.glob("result_mean.tif*") if path.suffix in GEOTIFF),
        None,
    )


def read_picture(
    path: Path,
    mask: Path | None,
    source: ImageSource,
    channel: str,
    first: Picture | None,
    comm: MPI.Comm,
    alone: bool,
) -> tuple[Picture, Measurements]:
    """The image, which must be like the problem's `first`, and one channel's measurements.

    alone: whether the problem has no table or mesh, whose coordinates might be those of a map.
    """
    pixels = on_root(MPI.COMM_WORLD, lambda: read_image(path, mask))
    grey = pixels.ndim == 2
    try:
        picture = Picture(path, PixelGrid(pixels.shape, comm=comm), [""] if grey else COLOURS)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if first and (first.grid.shape, first.channels) != (picture.grid.shape, picture.channels):
        raise InputError(f"{path} and {first.path} differ in size or in colour. Make them alike.")
    layer = pixels if grey else pixels[:, :, COLOURS.index(channel)]
    observations = picture.grid.observations(layer, source.noise, source.name or path.name)
    headings = {"x": "from the left", "y": "from the bottom", "value": "grey" if grey else channel}
    observations = replace(observations, quantity=source.quantity)
    notes = on_root(MPI.COMM_WORLD, lambda: _doubts(path, observations.values, source, alone))
    return picture, Measurements(path, observations, np.empty(0, dtype=int), headings, notes)


def _doubts(path: Path, values: Array, source: ImageSource, alone: bool) -> list[str]:
    notes = [
        f"{marker:.15g} looks like a marker for no data. If it is one, give a mask."
        for marker in np.unique(values[no_data_markers(values)])
    ]
    if source.map is None and (place := placement_of(path)):
        losses = {
            "its coordinates are counted in pixels": not alone,
            "its pixels are taken as square": not place.square,
            "its numbers are scaled to [0, 1]": place.scaled,
        }
        if lost := " and ".join(loss for loss, holds in losses.items() if holds):
            notes.append(
                f"it is read as an image, so {lost}. Set map = true for its own coordinates and"
                " numbers, or map = false to keep this."
            )
    return [f"{path.name}: {note}" for note in notes]
