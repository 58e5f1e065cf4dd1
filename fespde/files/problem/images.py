"""An image among a problem's observations, and the result as images."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...linalg.parallel import on_root
from ..images.images import WRITTEN, read_image, write_image
from ..images.pixel_grid import PixelGrid
from ..results import load
from ..tables.measurements import Measurements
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
            [load(folder / name, self.grid.comm) for name in self.channels],
            self.written(folder),
        )
        for name, path in self.outputs(folder).items():
            layers = np.dstack([self.grid.pixels(getattr(p, name), p.space) for p in posteriors])
            if path not in paths and np.isfinite(layers).all():
                write_image(path, layers.squeeze(), comm=self.grid.comm)
                paths.append(path)
        return paths


def read_picture(
    path: Path,
    mask: Path | None,
    source: ImageSource,
    channel: str,
    first: Picture | None,
    comm: MPI.Comm,
) -> tuple[Picture, Measurements]:
    """The image, which must be like the problem's `first`, and one channel's measurements."""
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
    return picture, Measurements(path, observations, np.empty(0, dtype=int), headings, [])
