"""The lines and areas of a map, from GeoJSON in projected coordinates."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from fespde import Array, InputError

_MOST_BYTES = 50_000_000
_EXPORT = "Export the layer from your GIS as GeoJSON, in the wells' coordinate system."
_DEPTHS = {"LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}


class Feature(NamedTuple):
    """One line or polygon. Its name may be empty, or be that of others too."""

    name: str
    shape: Any

    @property
    def is_area(self) -> bool:
        return bool(self.shape.geom_type == "Polygon")

    @property
    def edge(self) -> Any:
        return self.shape.boundary if self.is_area else self.shape


def read_features(path: Path, wells: Array, crs: str = "") -> list[Feature]:
    """Points and heights are passed over. `wells` and their `crs` must be on the same map."""
    try:
        document = _parsed(path)
        if not (features := [*_features(document, "")]):
            raise InputError(f"has no line and no polygon. {_EXPORT}")
        points = shapely.get_coordinates([each.shape for each in features])
        _require_one_map(points, _declared(document), wells[:, :2], crs)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return features


def _parsed(path: Path) -> Any:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"is over {_MOST_BYTES // 10**6} MB. Clip the layer to the site.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its name.") from None
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    documents, decoder, text = [], json.JSONDecoder(), text.replace("\x1e", " ").rstrip("\x1a")
    end = 0
    try:
        while rest := text[end:].lstrip():  # a sequence has a feature a line
            document, end = decoder.raw_decode(text, len(text) - len(rest))
            documents.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is no GeoJSON ({error}). {_EXPORT}") from None
    return documents[0] if len(documents) == 1 else documents


def _features(node: Any, name: str) -> Iterator[Feature]:
    kind = node.get("type") if isinstance(node, dict) else None
    if isinstance(node, list):
        for each in node:
            yield from _features(each, name)
    elif kind in ("FeatureCollection", "GeometryCollection"):
        yield from _features(node.get("features", node.get("geometries")), name)
    elif kind == "Feature":
        yield from _features(node.get("geometry"), _name(node.get("properties")))
    elif kind in [*_DEPTHS]:
        try:
            shapes = [*_shapes(node.get("coordinates"), _DEPTHS[kind], "Polygon" in kind)]
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"the {kind} '{name}' has too few points, or some are not pairs of numbers. "
                + _EXPORT
            ) from None
        for shape in shapes:
            if not shape.is_valid:
                raise InputError(
                    f"the {kind} '{name}' is not valid: {shapely.is_valid_reason(shape)}. Mend it"
                    " in your GIS."
                )
            yield Feature(name, shape)
    elif node is not None and kind not in ("Point", "MultiPoint"):
        raise InputError(f"holds {str(kind or node)[:40]!r}, which is no GeoJSON. {_EXPORT}")


def _shapes(coordinates: Any, depth: int, closed: bool) -> Iterator[Any]:
    if depth > closed:
        for each in coordinates:
            yield from _shapes(each, depth - 1, closed)
    elif coordinates and closed:
        outer, *holes = map(_points, coordinates)
        yield shapely.Polygon(outer, holes)
    elif coordinates and (line := shapely.LineString(_points(coordinates))).length:
        yield line


def _points(positions: Any) -> Array:
    points = np.array([[x, y] for x, y, *_ in positions if not isinstance(x, str)], float)
    if len(points) < max(len(positions), 2) or not np.all(np.abs(points) < 1e12):
        raise ValueError
    return points


def _name(properties: Any) -> str:
    given = properties.items() if isinstance(properties, dict) else ()
    names = [v for key, v in given if key.strip().lower() == "name" and v not in (None, "")]
    name = names[0] if names else ""
    return f"{name:.15g}" if isinstance(name, float) else " ".join(str(name).split())


def _declared(document: Any) -> Any:
    """The coordinate system that the file names, if it names a known one."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(document["crs"]["properties"]["name"]).to_2d()
    except (KeyError, TypeError, pyproj.exceptions.CRSError):
        return None


def _require_one_map(points: Array, declared: Any, wells: Array, crs: str) -> None:
    if declared and declared.is_projected:
        if crs and not declared.equals(crs, ignore_axis_order=True):
            raise InputError(f"is in {declared.name}, but the wells are in {crs}. {_EXPORT}")
    elif np.all(np.abs(points) <= [360, 90]):
        # A site's own grid may have such small numbers, but not so small a span so far from 0.
        tiny = np.ptp(points, axis=0).max() < min(5, np.abs(points).max() / 4)
        if tiny or (declared and declared.is_geographic) or np.any(np.abs(wells) > 1e4):
            raise InputError(
                "its coordinates are degrees of longitude and latitude, but a mesh needs lengths."
                " Export the layer in the wells' projected coordinate system, such as a UTM zone."
            )
