"""`fespde variogram`."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..files.images.images import SUFFIXES, read_image
from ..files.images.pixel_grid import PixelGrid
from ..files.report.variogram_chart import draw_variogram
from ..files.tables.measurements import read_measurements
from ..files.tables.tables import Table
from ..inference.variogram.fit import Variogram, fit_variogram
from ..linalg.parallel import on_root
from ..models.noise import Noise
from .terminal import new_picture, say, warn


def variogram(
    path: Path,
    output: Path | None,
    anisotropic: bool,
    smoothness: Sequence[float] | None,
    max_distance: float | None,
    noise: float | None,
    transform: Literal["log"] | None,
    columns: Sequence[str],
    no_data: Sequence[str] | None,
    decimal: str | None,
    sheet: str | None,
) -> None:
    """Standard output is a problem file for these data."""
    if not all("=" in each for each in columns):
        raise InputError("give --columns as ROLE=HEADING, as in --columns value=Zinc x=East.")
    headings = {role: heading for role, _, heading in (each.partition("=") for each in columns)}

    def fit_and_print() -> None:
        picture = new_picture(output, "variogram")
        if path.suffix.lower() in SUFFIXES:
            if transform:
                raise InputError("an image takes no transform. Leave it out.")
            pixels = np.atleast_3d(read_image(path)).mean(axis=2)
            data = PixelGrid(pixels.shape).observations(pixels, noise, path.name)
        else:
            table = Table.read(path, headings, decimal, sheet)
            measurements = read_measurements(
                table, "field", Noise(noise, transform=transform), no_data
            )
            data = measurements.observations
            warn(measurements.warnings)
        fit = fit_variogram(
            data, anisotropic=anisotropic, smoothness=smoothness, max_distance=max_distance
        )
        draw_variogram(fit, picture, data.name)
        warn(_doubts(fit, noise_is_fitted=data.noise is None))
        say(f"# A variogram fit to {len(data.values):,} points, drawn in {picture}\n[prior]")
        say(f"range = {_toml(fit.range)}" + f"\nangle = {fit.angle:.1f}" * anisotropic)
        say(f"std = {_toml(fit.std)}\nsmoothness = {_toml(fit.smoothness)}")
        digits = 4 + int(np.log10(1 + abs(fit.mean) / fit.std))
        say(f"mean = {_toml(fit.mean, digits)}")
        say(f"\n[[observations]]\nfile = {_toml(path.as_posix())}")
        stated = noise if isinstance(data.noise, np.ndarray) else noise or fit.noise
        keys = {"noise": stated, "no_data": no_data, "decimal": decimal, "sheet": sheet}
        for key, value in (keys | {"columns": headings or None, "transform": transform}).items():
            if value is not None:
                say(f"{key} = {_toml(value)}")

    on_root(MPI.COMM_WORLD, fit_and_print)


def _doubts(fit: Variogram, noise_is_fitted: bool) -> Iterator[str]:
    distances = fit.empirical.distance
    if np.max(fit.range) > 2 * distances.max():
        yield "the variogram does not level off, so range and std are loose. Is there a trend?"
    if np.max(fit.range) < 2 * distances.min() or fit.std < 0.2 * fit.noise:
        yield "even the nearest points are hardly correlated, so the range is loose."
    if noise_is_fitted and fit.noise < 0.01 * fit.std:
        yield "the variogram shows no noise. If you know it, give --noise."


def _toml(value: object, digits: int = 4) -> str:
    if isinstance(value, float):
        return repr(float(f"{value:.{digits}g}"))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(each)}' for key, each in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)
