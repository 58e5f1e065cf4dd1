"""The triangles of an aquifer in plan view."""

import warnings
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import shapely

from fespde import Array, InputError

from .cells import GMSH_TYPES, Cells
from .geojson import Feature
from .network import Network, Rows
from .sizes import Sizes

SLACK = 0.1  # of a cell: how far a line may be moved
_AWAY_FROM_LINES = 1.0  # the cells' growth
_OPTIONS = {
    "MeshSizeExtendFromBoundary": 0,
    "MeshSizeFromPoints": 0,
    "LcIntegrationPrecision": 1e-3,
    "RandomFactor": 1e-13,  # of the whole mesh's width, which may be 1e8 of its smallest cells
    "ToleranceEdgeLength": 0,
}


def triangulated(
    gmsh: Any, domain: Any, rest: str, features: Sequence[Feature], sizes: Sizes
) -> Cells:
    """With a vertex at each point of `sizes`. The edge that no line names is called `rest`."""
    network = Network(lambda points: SLACK * sizes(points))
    surroundings = shapely.box(*domain.bounds).buffer(2 * SLACK * sizes.largest)
    lines = [(each, line) for each in features for line in _lines(each.edge & surroundings)]
    for line in (*_lines(domain.boundary), *(line for _, line in lines)):
        network.add(line)
    network.pass_through(sizes.points)
    network.untangle()
    faces = shapely.get_parts(shapely.polygonize(network.lines))
    faces = faces[2 * shapely.area(shapely.intersection(faces, domain)) > shapely.area(faces)]
    if not len(faces):
        raise InputError("the outline is too narrow for cells of this size. Raise `fineness`.")
    curves, outer = _draw(gmsh, network, faces, sizes.points)

    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    # Beside a short segment, a full-sized cell would be a sliver.
    ends = network.points[network.segments[np.array(sorted(curves)) - 1]]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    beside = Sizes(ends.mean(axis=1), 1.5 * lengths, _AWAY_FROM_LINES, np.inf, np.inf)
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, x, y, *___: min(float(each(np.array([x, y]))) for each in (sizes, beside))
    )
    gmsh.model.mesh.generate(2)

    named: dict[str, set[int]] = {each.name: set() for each in features}
    for each, line in lines:
        found = curves.intersection(network.along(line) + 1)
        named[each.name] |= found
        outer -= set() if each.is_area else found
    # Lines that meet at a sharp angle share a segment or two, which cannot have two conditions.
    spans = np.r_[0, shapely.length(network.lines)]
    for first, later in combinations(dict.fromkeys(f.name for f in features if not f.is_area), 2):
        shared = named[first] & named[later]
        both, *whole = (spans[[*own]].sum() for own in (shared, named[first], named[later]))
        if 2 * both < min(whole):
            named[later] -= shared
    for name in (name for name, own in named.items() if not own):
        warnings.warn(
            f"'{name}' lies outside the aquifer, or is far smaller than the cells there, and is"
            " left out of the mesh.",
            stacklevel=2,
        )
    named[rest] = named.get(rest, set()) | outer
    regions: dict[str, set[int]] = {}
    areas = sorted((f for f in features if f.is_area), key=lambda f: f.shape.area)
    for tag, face in enumerate(faces, 1):
        holding = (f.name for f in areas if 2 * (f.shape & face).area > face.area)
        regions.setdefault(next(holding, "rest"), set()).add(tag)
    return _meshed(gmsh.model.mesh, named, regions if areas else {})


def _lines(shape: Any) -> list[Any]:
    return [part for part in shapely.get_parts(shape) if part.length]


def _draw(gmsh: Any, network: Network, faces: Any, points: Array) -> tuple[set[int], set[int]]:
    """The tags of the mesh's curves, and of those on its edge. Segment 0 has the tag 1."""
    geo, corners = gmsh.model.geo, {tuple(x): k for k, x in enumerate(network.points)}
    numbers = {(a, b): k for k, (a, b) in enumerate(network.segments.tolist(), 1)}
    numbers |= {(b, a): -k for (a, b), k in numbers.items()}

    def loop(ring: Any) -> list[int]:
        return [numbers[corners[a], corners[b]] for a, b in pairwise(ring.coords)]

    loops = [[*map(loop, shapely.get_rings(face))] for face in faces]
    sides = np.bincount(np.abs([k for face in loops for ring in face for k in ring]))
    tree, middles = shapely.STRtree(faces), network.points[network.segments].mean(axis=1)
    bounding = set(np.flatnonzero(sides).tolist())
    inner = tree.query(shapely.points(middles), "within").T + 1
    loose = {int(k): int(face) for k, face in inner if k not in bounding}
    curves = bounding | loose.keys()

    ends = network.segments[np.array(sorted(curves)) - 1]
    tags = {corner: geo.addPoint(*network.points[corner], 0) for corner in np.unique(ends)}
    for curve, (first, last) in zip(sorted(curves), ends, strict=True):
        geo.addLine(tags[first], tags[last], curve)
    for tag, rings in enumerate(loops, 1):
        geo.addPlaneSurface([geo.addCurveLoop(ring) for ring in rings], tag)
    wells = [
        (geo.addPoint(*points[k], 0), face + 1)
        for k, face in tree.query(shapely.points(points), "within").T
        if tuple(points[k]) not in corners
    ]
    geo.synchronize()
    for dimension, embedded in enumerate((wells, loose.items())):
        for tag, face in embedded:
            gmsh.model.mesh.embed(dimension, [tag], 2, face)
    return curves, set(np.flatnonzero(sides == 1).tolist())


def _meshed(mesh: Any, curves: dict[str, set[int]], surfaces: dict[str, set[int]]) -> Cells:
    tags, coordinates, _ = mesh.getNodes()
    order = np.argsort(tags)

    def elements(width: int, entities: set[int]) -> Rows:
        nodes = [mesh.getElementsByType(GMSH_TYPES[width], tag)[1] for tag in sorted(entities)]
        return np.searchsorted(tags[order], np.concatenate(nodes)).reshape(-1, width)

    return Cells(
        coordinates.reshape(-1, 3)[order, :2],
        elements(3, {-1}),
        {name: elements(2, own) for name, own in curves.items() if own},
        {name: elements(3, own) for name, own in surfaces.items()},
    )
