"""`fespde variogram`."""

import itertools
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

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
from .terminal import say, warn


def variogram(
    path: Path,
    output: Path | None,
    anisotropic: bool,
    smoothness: Sequence[float] | None,
    max_distance: float | None,
    noise: float | None,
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
        picture = _new_picture(output)
        if path.suffix.lower() in SUFFIXES:
            pixels = np.atleast_3d(read_image(path)).mean(axis=2)
            data = PixelGrid(pixels.shape).observations(pixels, noise, path.name)
        else:
            table = Table.read(path, headings, decimal, sheet)
            measurements = read_measurements(table, "field", noise, no_data)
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
        for key, value in (keys | {"columns": headings or None}).items():
            if value is not None:
                say(f"{key} = {_toml(value)}")

    on_root(MPI.COMM_WORLD, fit_and_print)


def _new_picture(given: Path | None) -> Path:
    if given is None:
        names = (f"variogram{f'-{n}' * (n > 1)}.png" for n in itertools.count(1))
        return Path(next(name for name in names if not os.path.lexists(name)))
    if given.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw to {given}: end its name with .png, .pdf or .svg.")
    if os.path.lexists(given):
        raise InputError(f"{given} already exists. Choose another name.")
    return given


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
