"""Map projections. A `crs` is the text of one, such as "EPSG:32633"."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...linalg.parallel import Array

DEGREES = "EPSG:4326"
# Lengths are right to 0.5% this many degrees from a UTM zone's meridian, at the equator.
_UTM_REACH = 6.0


def _parsed(crs: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"unknown crs '{crs[:80]}'. Give its code, as in \"EPSG:32633\"."
        ) from None


def standard_name(crs: str) -> str:
    """One spelling for each projection: its code if it has one."""
    code = _parsed(crs).to_authority(min_confidence=90)
    return ":".join(code) if code else crs


def is_geographic(crs: str) -> bool:
    return bool(crs and _parsed(crs).is_geographic)


def map_of(crs: str | None) -> str:
    """The name of a projection, or "" for none and for degrees."""
    return standard_name(crs) if crs and not is_geographic(crs) else ""


def length_unit(crs: str) -> str:
    name = _parsed(crs).axis_info[0].unit_name
    return str({"metre": "m", "foot": "ft", "US survey foot": "ft"}.get(name, name))


def transformed(points: Array, source: str, target: str) -> Array:
    """The points in another projection, with inf where they have no place. Heights stay."""
    import pyproj

    try:
        change = pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"cannot convert {source[:80]} to {target[:80]}. Check crs.") from None
    x, y = change.transform(points[:, 0].tolist(), points[:, 1].tolist())
    return np.column_stack([x, y, points[:, 2:]])


def directions(degrees: Array) -> Array:
    """Longitudes and latitudes as unit vectors, which know of no date line."""
    lon, lat = np.radians(degrees[:, :2].T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def projection_for(degrees: Array) -> tuple[str, float]:
    """The points' UTM zone, or a map centred on them; and the largest relative error of lengths."""
    vectors = directions(degrees)
    x, y, z = vectors.mean(axis=0)
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    zone = int((lon + 180) // 6) % 60 + 1
    off_meridian = (degrees[:, 0] - (6 * zone - 183) + 180) % 360 - 180
    if np.abs(off_meridian).max() <= _UTM_REACH and np.abs(degrees[:, 1]).max() <= 80:
        return f"EPSG:{(32600 if lat >= 0 else 32700) + zone}", 0.005
    centre = np.round([[lon, lat]], 1)
    reach = np.arccos(np.clip(vectors @ directions(centre)[0], -1, 1)).max()
    crs = f"+proj=aeqd +lon_0={centre[0, 0]:g} +lat_0={centre[0, 1]:g} +datum=WGS84 +units=m"
    return crs, float(1 / max(np.sinc(reach / np.pi), 1e-9) - 1)
