"""Rasters as GDAL reads them, and as a table with a row a cell."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...linalg.parallel import Array
from .sheets import Sheet

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The first bytes choose GDAL's driver: some of the others would follow links in a file.
_DRIVERS = {
    **dict.fromkeys(TIFF, "GTiff"),
    **{b"DSAA": "GSAG", b"DSBB": "GSBG", b"DSRB": "GS7BG"},
    **dict.fromkeys((b"ncols ", b"NCOLS ", b"ncols\t", b"NCOLS\t"), "AAIGrid"),
}
RASTERS = tuple(_DRIVERS)
_MOST_CELLS = 100_000_000


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"this file needs {name}. Run `pip install {name}`.") from None


@contextmanager
def gdal() -> Iterator[Any]:
    """rasterio, without its warning that a plain picture lies on no map."""
    rasterio = library("rasterio")
    with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


@contextmanager
def opened(path: Path, content: bytes) -> Iterator[Any]:
    """The raster, with what its side files add: a world file, a projection, a mask."""
    driver = next(name for start, name in _DRIVERS.items() if content.startswith(start))
    try:
        with gdal() as rasterio, rasterio.open(path.absolute(), driver=driver) as raster:
            if count := len(raster.subdatasets):
                raise InputError(f"holds {count} images. Save the one that you want on its own.")
            if any("complex" in kind for kind in raster.dtypes):
                raise InputError("holds complex numbers. Save real numbers.")
            if (cells := raster.count * raster.width * raster.height) > _MOST_CELLS:
                raise InputError(f"has {cells:,} values. Crop or coarsen it to {_MOST_CELLS:,}.")
            yield raster
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # GDAL's exceptions have no public base
        cause = error.__cause__ or error
        raise InputError(f"{path}: cannot be read as a raster ({cause}). Save it again.") from None


def read_bands(raster: Any) -> dict[int, Array]:
    """Each band but alpha, with its scale and offset applied, and NaN where it has no data."""
    alphas = [k for k in raster.indexes if raster.colorinterp[k - 1].name == "alpha"]
    bands = {}
    for k in raster.indexes:
        if k not in alphas:
            band = raster.read(k, masked=True).astype(float).filled(np.nan)
            bands[k] = band * raster.scales[k - 1] + raster.offsets[k - 1]
            for alpha in alphas:
                bands[k][raster.read(alpha) == 0] = np.nan
            bands[k][np.isinf(band)] = np.nan
    return bands


def is_on_map(raster: Any) -> bool:
    return not raster.transform.is_identity


def read_raster(path: Path, content: bytes) -> Sheet:
    """The centre of each cell that has data, and the bands' values there."""
    with opened(path, content) as raster:
        bands = read_bands(raster)
        values = np.column_stack([band.ravel() for band in bands.values()])
        cells = np.flatnonzero(~np.isnan(values).all(axis=1))
        row, column = np.divmod(cells, raster.width)
        points = np.column_stack([column, raster.height - 1 - row])  # as an image's pixels
        if is_on_map(raster):
            a, b, c, d, e, f = raster.transform[:6]
            points = (np.column_stack([column, row]) + 0.5) @ [[a, d], [b, e]] + [c, f]
        headings = ["x", "y", *(f"band {k}" for k in bands)]
        crs = raster.crs.to_wkt() if raster.crs and is_on_map(raster) else ""
    rows = np.column_stack([points, values[cells]])
    return Sheet(path, headings, (cells + 1).tolist(), rows, crs=crs, gridded=True)
