"""TIFF files, and where on the map their pixels lie."""

import io
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...linalg.parallel import Array
from ...text import read_bytes
from ..tables.rasters import TIFF, gdal, is_on_map, opened, read_bands

_ORIENTATION = 274  # the tag that says how to turn a picture upright


@dataclass(frozen=True)
class Placement:
    """A raster's place on the map.

    transform: (a, b, c, d, e, f). The corner of the pixel in column i and row j lies at
        x = a i + b j + c, y = d i + e j + f.
    scaled: whether its whole numbers are read as greys from 0 to 1.
    """

    shape: tuple[int, int]
    transform: tuple[float, ...]
    crs: str = ""
    scaled: bool = False

    @property
    def square(self) -> bool:
        a, b, _, d, e, _ = self.transform
        return math.isclose(math.hypot(a, d), math.hypot(b, e), rel_tol=0.02)


def placement_of(path: Path) -> Placement | None:
    if not (content := read_bytes(path)).startswith(TIFF):
        return None
    with opened(path, content) as raster:
        if not is_on_map(raster):
            return None
        crs, scaled = raster.crs.to_wkt() if raster.crs else "", _white(raster) != 1
        return Placement(
            raster.shape, tuple(raster.transform[:6]), crs, scaled and raster.count < 3
        )


def read_tiff(path: Path, content: bytes, scaled: bool = True) -> Array:
    """(rows, columns, 1 or 3), with NaN where GDAL finds no data."""
    with opened(path, content) as raster:
        bands = np.dstack(list(read_bands(raster).values()))
        kinds = [kind.name for kind in raster.colorinterp]
        if bands.shape[2] not in (1, 3) and kinds[:3] != ["red", "green", "blue"]:
            raise InputError(
                f"has {bands.shape[2]} bands. Save one on its own, or read it as a table with"
                ' map = true and columns = { value = "band 1" }.'
            )
        white = _white(raster)
        pixels = bands[:, :, :3] / (white if scaled else 1)
        if raster.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES":
            pixels = (1 if scaled else white) - pixels
        elif kinds[0] == "palette" and not _holds_classes(raster):
            colours = np.array([colour[:3] for colour in raster.colormap(1).values()]) / 255
            pixels = np.where(np.isnan(pixels), np.nan, colours[raster.read(1)])
        return pixels if is_on_map(raster) else _upright(pixels, content)


def _holds_classes(raster: Any) -> bool:
    """In a GIS a palette only paints the numbers, and those are the data."""
    painted = raster.colorinterp[0].name == "palette" and "MINISWHITE" not in raster.tags(
        ns="IMAGE_STRUCTURE"
    )
    return painted and (raster.nodata is not None or is_on_map(raster))


def _white(raster: Any) -> int:
    """The stored number that is read as 1."""
    calibrated = set(raster.scales) != {1} or any(raster.offsets)
    if raster.dtypes[0] not in ("uint8", "uint16") or calibrated or _holds_classes(raster):
        return 1
    bits = raster.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", raster.dtypes[0].removeprefix("uint"))
    return int(2 ** int(bits) - 1)


def _upright(pixels: Array, content: bytes) -> Array:
    """GDAL passes over the orientation that cameras and scanners state."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    turn = 1
    with suppress(Exception):  # Pillow knows fewer kinds of TIFF than GDAL does
        tags, stream = (
            ImageFileDirectory_v2(content[: 16 if b"+" in content[:4] else 8]),
            io.BytesIO(content),
        )
        stream.seek(tags.next)
        tags.load(stream)
        turn = int(tags.get(_ORIENTATION, 1))
    pixels = pixels.swapaxes(0, 1) if turn in (5, 6, 7, 8) else pixels
    return pixels[:: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]


def tiff_bytes(layers: Array, placement: Placement | None, names: tuple[str, ...] = ()) -> bytes:
    """A file of (rows, columns, bands). Three bands without names are a colour."""
    height, width, count = layers.shape
    options: dict[str, Any] = {"photometric": "RGB" if count == 3 and not names else "MINISBLACK"}
    with gdal() as rasterio, rasterio.MemoryFile() as memory:
        if placement:
            options |= {"transform": rasterio.Affine(*placement.transform), "nodata": np.nan}
            options |= {"crs": placement.crs or None, "compress": "deflate"}
        with memory.open("GTiff", width, height, count, dtype=layers.dtype, **options) as raster:
            raster.write(np.moveaxis(layers, 2, 0))
            for band, name in enumerate(names, 1):
                raster.set_band_description(band, name)
        return bytes(memory.read())
