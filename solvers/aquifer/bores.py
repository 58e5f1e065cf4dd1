"""Wells as the mesh sees them, and the part of a pumped well's level that it cannot see."""

import numpy as np
from scipy import special

from fespde import Array, InputError, Mesh, inside

from ..chained import Chained, placing
from .properties import Properties
from .readings import NONE, Readings

_ALONG, _AROUND = 48, 24  # points that sample a screen, and a ring
_STEP = 1e-5  # of a central difference in a logarithm


class Poles:
    """Pole i is the mean over place i, by the `shares` of some `points`. Rings follow the places.

    No mesh resolves a bore, so a pumped well's own level is read on a ring about a cell away.
    `ring` holds each well's, and `radius` its size. In 3D a ring runs the length of the screen.
    """

    def __init__(self, mesh: Mesh, readings: Readings) -> None:
        wells, places = readings.wells, readings.points
        self.ring = len(places) + np.arange(len(wells.names))
        self.radius = np.full(len(wells.names), np.nan)
        samples = {}
        for i in sorted({*readings.place, *readings.steps.well} - {NONE}):
            length = wells.screen[i] if i < len(wells.names) and mesh.dimension == 3 else 0.0
            heights = length * (np.arange(_ALONG if length else 1) + 0.5 - _ALONG / 2) / _ALONG
            samples[i] = places[i] + np.outer(heights, np.eye(3)[2, : mesh.dimension])
        _require_inside(mesh, samples, readings)
        turns = 2 * np.pi * (np.arange(_AROUND) + 0.5) / _AROUND
        circle = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])[:, : mesh.dimension]
        for i in np.unique(readings.own_steps.well):
            if np.isnan(bore := wells.radius[i]):
                raise InputError(
                    f"well '{wells.names[i]}' is read while it pumps, so give its radius. Or leave"
                    " those readings out."
                )
            radius = max(_cell_width(mesh, places[i]), bore)
            while not inside(mesh, ring := _swept(samples[i], radius * circle)).all():
                if (radius := radius / 2) < bore / 2:
                    raise InputError(
                        f"well '{wells.names[i]}' lies on the mesh's edge, where its own level is"
                        " not defined. Move the edge, or leave those readings out."
                    )
            samples[self.ring[i]], self.radius[i] = ring, radius
        counts = np.array([len(each) for each in samples.values()], int)
        self.points = np.vstack([places[:0], *samples.values()])
        owners = np.repeat([*samples], counts)
        self.shares = placing(owners, len(places) + len(self.ring), np.repeat(1 / counts, counts))


class Bores:
    """How much lower a pumped well stands than its ring, for each row of the data.

    That is the uniform aquifer's answer, with the properties at the well, plus the skin's loss.
    """

    def __init__(self, properties: Properties, readings: Readings, poles: Poles) -> None:
        steps, wells, kind = readings.own_steps, readings.wells, properties.kind
        own, which = np.unique(steps.well, return_inverse=True)
        self._lag, self._bore = steps.lag, wells.radius[steps.well]
        self._ring, self._screen = poles.radius[steps.well], wells.screen[steps.well]
        self._to_steps = placing(which, len(own)).T
        self._to_rows = placing(steps.row, readings.size, steps.change)
        self._solid, points = properties.mesh.dimension == 3, readings.points[own]
        names = kind.flow, "vertical_ratio" if self._solid else kind.storage
        self._logs = [properties.reader(name, points) for name in names]
        skins = np.array([properties.name_for("skin", name) for name in wells.names[own]])
        self._skins = [(properties.reader(k, points), skins == k) for k in np.unique(skins)]
        if self._solid:
            self._copies = _mirrored(properties.mesh, points, wells.screen[own])[which]

    def __call__(self, vector: Array) -> Chained:
        skins = [read(vector).scaled(1.0 * mine) for read, mine in self._skins]
        parts = [*(read(vector) for read in self._logs), sum(skins[1:], skins[0])]
        parts = [part.mapped(self._to_steps) for part in parts]
        x, loss = np.array([part.values for part in parts]), self._loss
        slopes = [
            (loss(*x + dx) - loss(*x - dx)) / (2 * _STEP) for dx in _STEP * np.eye(3)[..., None]
        ]
        first, *rest = (part.scaled(slope) for part, slope in zip(parts, slopes, strict=True))
        whole = sum(rest, first)
        return Chained(loss(*x), whole.links, whole.space).mapped(self._to_rows)

    def _loss(self, log_flow: Array, log_other: Array, skin: Array) -> Array:
        """For a unit rate. The other property is S, or in 3D the vertical ratio."""
        if self._solid:
            root, copies = np.exp(log_other / 2), self._copies
            length = copies * self._screen / root
            gap = _mean_inverse(self._bore, length) - _mean_inverse(self._ring, length)
            twice = copies * gap / root + 2 * skin / np.maximum(self._screen, 2 * self._bore)
        else:
            # Theis's argument over r². Where it vanishes, the difference is Thiem's.
            u = np.maximum(np.exp(log_other - log_flow) / (4 * self._lag), 1e-100)
            twice = special.exp1(u * self._bore**2) - special.exp1(u * self._ring**2) + 2 * skin
        return np.asarray(twice / (4 * np.pi * np.exp(log_flow)))


def _mean_inverse(radius: Array, length: Array) -> Array:
    """The mean of 1 / distance between a line and the cylinder around it."""
    x = np.maximum(length / radius, 1e-8)
    return np.asarray(2 * (np.arcsinh(x) / x - 1 / (1 + np.hypot(1, x))) / radius)


def _mirrored(mesh: Mesh, middles: Array, screens: Array) -> Array:
    """A closed top or bottom doubles a screen that reaches it, and both make it endless."""
    beyond = np.outer(0.51 * screens + 1e-4 * np.ptp(mesh.bounds[2]), [0, 0, 1])
    ends = sum(~inside(mesh, middles + side * beyond) for side in (1, -1))
    return np.asarray(np.array([1.0, 2.0, 1e6])[ends])


def _swept(axis: Array, circle: Array) -> Array:
    return np.asarray((axis[:, None] + circle).reshape(-1, axis.shape[1]))


def _cell_width(mesh: Mesh, point: Array) -> float:
    """The greatest in plan, of the cells whose boxes hold the point."""
    x = mesh.domain.coordinates
    corners = x.dat.data_ro_with_halos[x.cell_node_map().values]
    low, high = corners.min(axis=1), corners.max(axis=1)
    slack = 1e-6 * (high - low)
    near = np.all((low - slack <= point) & (point <= high + slack), axis=1)
    return float(max(mesh.comm.allgather((high - low)[near, :2].max(initial=0.0))))


def _require_inside(mesh: Mesh, samples: dict[int, Array], readings: Readings) -> None:
    owners = np.repeat([*samples], [len(each) for each in samples.values()])
    for i in owners[~inside(mesh, np.vstack([*samples.values()]))] if samples else ():
        where, names = ", ".join(f"{x:.10g}" for x in readings.points[i]), readings.wells.names
        what = f"well '{names[i]}' at" if i < len(names) else "the point"
        spans = " by ".join(f"{low:.10g} to {high:.10g}" for low, high in mesh.bounds)
        raise InputError(f"{what} ({where}) is not wholly inside the mesh, which spans {spans}.")
