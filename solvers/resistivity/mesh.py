"""A lean mesh from the electrodes: fine beside them, and coarse out to a far boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import fespde
from fespde import Array

from ..sensors import spacings
from .geometry import extent, height_function

FAR = "far"
# By dimension: a cell's size at an electrode, in spacings, and its growth with the distance.
_SIZE, _GROWTH = {2: 0.5, 3: 0.3}, {2: 0.25, 3: 0.4}
_OUTER_GROWTH = 0.3  # more, beyond the depth that the readings see
_HXT = 10


@dataclass(frozen=True, eq=False)
class Drawing:
    """`surface` holds points on the ground, and is None for a closed section.

    reach: from the electrodes' centre to the far boundary. depth: how far the cells stay fine.
    layers, contacts: the heights of level interfaces, and the x of upright ones.
    """

    electrodes: Array
    surface: Array | None
    logged: Array
    reach: float
    depth: float
    fineness: float
    layers: Sequence[float]
    contacts: Sequence[float]

    @cached_property
    def origin(self) -> Array:
        """Gmsh works about this point, as map coordinates would outrun its tolerances."""
        middle = (self.electrodes.min(axis=0) + self.electrodes.max(axis=0)) / 2
        if self.surface is not None:
            middle[-1] = np.median(self.surface[:, -1])
        return np.asarray(middle)

    def __call__(self, gmsh: Any) -> None:
        occ, d = gmsh.model.occ, self.electrodes.shape[1]
        points = np.unique(self.electrodes, axis=0) - self.origin
        if self.surface is None:
            body, points = self._section(occ, points), points[:0]
        elif d == 2:
            body = self._line(occ, self.surface - self.origin)
        else:
            body = occ.addBox(*[-self.reach] * 3, 2 * self.reach, 2 * self.reach, self.reach)
            points[:, 2] -= self._heights(points)
            points[np.abs(points[:, 2]) < 1e-6 * spacings(points), 2] = 0.0
        tools = [(0, occ.addPoint(*_solid(point))) for point in points]
        occ.fragment([(d, body)], tools + self._interfaces(occ, body))
        occ.synchronize()
        self._name_parts(gmsh.model)
        self._set_sizes(gmsh)
        if d == 3 and self.surface is not None and np.ptp(self.surface[:, 2]):
            self._raise_ground(gmsh.model.mesh)
        gmsh.model.mesh.generate(d)
        gmsh.model.mesh.affineTransform(np.c_[np.eye(3), _solid(self.origin)].ravel())

    def _line(self, occ: Any, surface: Array) -> int:
        top, R = surface[np.argsort(surface[:, 0])], self.reach
        top = top[np.abs(top[:, 0]) < 0.9 * R]
        ends = height_function(surface)(np.array([[-R], [R]]))
        corners = [[-R, ends[0]], *top, [R, ends[1]], [R, -R], [-R, -R]]
        tags = [occ.addPoint(*_solid(corner)) for corner in corners]
        sides = map(occ.addLine, tags, [*tags[1:], tags[0]])
        return int(occ.addPlaneSurface([occ.addCurveLoop([*sides])]))

    def _section(self, occ: Any, points: Array) -> int:
        """The smooth outline through the electrodes, which is split at each."""
        if points.shape[1] == 3 or np.linalg.matrix_rank(points - points.mean(axis=0)) < 2:
            raise fespde.InputError(
                "a closed body needs a mesh of its own, unless the electrodes ring a 2D section."
            )
        around = np.argsort(np.arctan2(*(points - points.mean(axis=0)).T[::-1]))
        tags = [occ.addPoint(*_solid(point)) for point in points[around]]
        body = occ.addPlaneSurface([occ.addCurveLoop([occ.addSpline([*tags, tags[0]])])])
        occ.fragment([(2, body)], [(0, tag) for tag in tags])
        return int(occ.getEntities(2)[0][1])

    def _interfaces(self, occ: Any, body: int) -> list[tuple[int, int]]:
        d, R, found = len(self.origin), 2 * self.reach, []
        for axis, places in ((d - 1, self.layers), (0, self.contacts)):
            for place in np.subtract(places, self.origin[axis]):
                square = [[-R], [R]] if d == 2 else [[-R, -R], [R, -R], [R, R], [-R, R]]
                tags = [occ.addPoint(*_solid(p)) for p in np.insert(square, axis, place, axis=1)]
                if d == 2:
                    cut = occ.addLine(*tags)
                else:
                    sides = map(occ.addLine, tags, [*tags[1:], tags[0]])
                    cut = occ.addPlaneSurface([occ.addCurveLoop([*sides])])
                if not (inside := occ.intersect([(d - 1, cut)], [(d, body)], removeTool=False)[0]):
                    raise fespde.InputError(
                        f"the interface at {place + self.origin[axis]:g} misses the ground."
                        " Layers are given by their heights, which count upward."
                    )
                found += inside
        return found

    def _name_parts(self, model: Any) -> None:
        d, parts = len(self.origin), model.getEntities(len(self.origin))
        if len(parts) > 1:
            centres = np.array([model.occ.getCenterOfMass(*part)[:d] for part in parts])
            layer = np.sum(centres[:, -1:] + self.origin[-1] < self.layers, axis=1)
            side = np.sum(centres[:, :1] + self.origin[0] > self.contacts, axis=1)
            zones = layer * (len(self.contacts) + 1) + side
            for zone in np.unique(zones):
                tags = [tag for (_, tag), own in zip(parts, zones, strict=True) if own == zone]
                model.addPhysicalGroup(d, tags, name=f"zone{zone + 1}")
        names: dict[str, list[int]] = {}
        for face in model.getBoundary(parts, oriented=False):
            far = np.abs(model.occ.getCenterOfMass(*face)).max() > (1 - 1e-6) * self.reach
            names.setdefault(FAR if far else "surface", []).append(face[1])
        for name, tags in names.items():
            model.addPhysicalGroup(d - 1, tags, name=name)

    def _set_sizes(self, gmsh: Any) -> None:
        d, own = len(self.origin), spacings(self.electrodes)
        least = np.minimum(own, np.median(own) * 2) * _SIZE[d]
        least = np.r_[least, np.full(len(self.logged), np.median(least))]
        tree = KDTree(np.vstack([self.electrodes, self.logged]) - self.origin)
        nearest, uneven = min(4, tree.n), self.surface is not None and np.ptp(self.surface[:, -1])

        def size(dimension: int, tag: int, x: float, y: float, z: float, _: float) -> float:
            place = np.array([x, y, z][:d])
            if d == 3 and dimension < 3 and uneven:  # the ground is still flat
                place[2] += self._heights(place[None])[0]
            distances, which = tree.query(place, nearest)
            outer = _OUTER_GROWTH * max(distances[0] - self.depth, 0.0)
            return float((least[which] + _GROWTH[d] * distances).min() + outer) / self.fineness

        for source in ("ExtendFromBoundary", "FromPoints", "FromCurvature"):
            gmsh.option.setNumber(f"Mesh.MeshSize{source}", 0)
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
        # The default algorithm overlooks the small sizes around electrodes inside a volume.
        gmsh.option.setNumber("Mesh.Algorithm3D", _HXT)
        gmsh.model.mesh.setSizeCallback(size)

    @cached_property
    def _ground(self) -> Any:
        assert self.surface is not None
        return height_function(self.surface - self.origin)

    def _heights(self, points: Array) -> Array:
        """The ground's in 3D, which levels out towards the far boundary."""
        inner = extent(self.electrodes)
        outward = (np.abs(points[:, :2]).max(axis=1) - inner) / (self.reach - inner)
        return np.asarray(self._ground(points[:, :2]) * np.clip(1 - outward, 0, 1))

    def _raise_ground(self, mesh: Any) -> None:
        """Gmsh then fills the volume under the surface as it has been bent."""
        if self.layers:
            raise fespde.InputError("in 3D, layers need flat ground. Give a mesh of your own.")
        mesh.generate(2)
        tags, points = mesh.getNodes()[:2]
        points = points.reshape(-1, 3)
        points[:, 2] += self._heights(points) * (points[:, 2] > -self.reach / 2)
        for tag, point in zip(tags, points, strict=True):
            mesh.setNode(tag, point, [])


def _solid(point: Any) -> list[float]:
    return [*map(float, point), 0.0][:3]
