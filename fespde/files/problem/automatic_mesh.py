"""The mesh of a problem file that gives none: it follows the points and the prior's ranges."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...fem.scattered import grid_lines
from ...inference.core.posterior import Posterior
from ...linalg.parallel import Array
from ...priors.spde.anisotropy import principal_axes
from ...priors.spde.kriging import MOST_POINTS
from ...priors.spde.matern import Matern
from ...priors.spde.stationary import Stationary
from .file import ProblemFile

# By dimension: the nodes beyond which kriging without the mesh is the quicker way. The mesh then
# only draws the result, and gets no more.
_AFFORDABLE = {1: 10_000, 2: 20_000, 3: 10_000}
_FEWEST_CELLS = 8  # in a range
_FLAT = 0.1  # of the longest side
_MOST_REMAKES = 2


@dataclass(frozen=True)
class MeshPlan:
    """What a run has found out about its mesh, and keeps in its folder to make the same again.

    ranges: along each axis, once they have been learned.
    plain: follow the points alone, as the runs did that recorded no plan.
    """

    ranges: list[float] | None = None
    remakes: int = 0
    plain: bool = False


@dataclass(frozen=True, eq=False)
class AutomaticMesh:
    """`keys` are the checked ones of [mesh]."""

    file: ProblemFile
    keys: Mapping[str, Any]
    points: Array
    plan: MeshPlan

    @property
    def mesh_keys(self) -> dict[str, Any]:
        """The arguments of `mesh_around`."""
        keys = {**self.keys, "anisotropic": self.file.anisotropic}
        if self.plan.plain:
            return keys
        if self._mesh_free and "nodes" not in keys and self._too_many_nodes:
            keys["nodes"] = _AFFORDABLE[self._dimension]
        return keys | {"ranges": self._ranges}

    @property
    def prior_keys(self) -> dict[str, Any]:
        """Defaults for [prior]."""
        if self.plan.plain or not self._kriging:
            return {"mesh_free": False} if self._kriging else {}
        return {"mesh_free": self._mesh_free} | (
            {"anisotropic": "vertical"} if self._layered else {}
        )

    def better_plan(self, prior: object, posterior: Posterior) -> MeshPlan | None:
        """The plan for another mesh, if what was learned on this one calls for it."""
        learned = {name: each.value for name, each in posterior.summary.learned.items()}
        field = prior.stationary(learned) if isinstance(prior, Matern) else None
        if not field or self.plan.plain or self.plan.remakes >= _MOST_REMAKES:
            return None
        new = replace(self, plan=MeshPlan(field.ranges.tolist(), self.plan.remakes + 1))
        short = any(c.name == "between nodes" and not c.passed for c in posterior.summary.checks)
        cells = self._cells(posterior.space.layout.gather(posterior.space.points).T)
        coarse = cells > field.ranges / _FEWEST_CELLS
        if not (short or coarse.any()):
            return None
        if new._mesh_free and not self._mesh_free:
            return new.plan
        keys = new.mesh_keys
        lines = grid_lines(self.points, keys.get("nodes"), keys.get("margin"), keys["ranges"])
        return new.plan if np.any(coarse & (new._cells(lines) < cells / 2)) else None

    def _cells(self, coordinates: Any) -> Array:
        """The widest along each axis, of those that hold a point."""
        lines = [np.unique(axis) for axis in coordinates]
        holding = (np.searchsorted(x, at) for x, at in zip(lines, self.points.T, strict=True))
        return np.array([np.max(x[i] - x[i - 1]) for x, i in zip(lines, holding, strict=True)])

    @property
    def _dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def _prior(self) -> Mapping[str, Any]:
        return dict(self.file.sections.get("prior", {}))

    @property
    def _kriging(self) -> bool:
        types = self.file.sections["model"].get("type"), self._prior.get("type", "matern")
        degree = self._prior.get("degree", self.file.sections.get("field", {}).get("degree"))
        lone = "unknowns" not in self.file.sections and degree != 0
        return lone and [str(each).lower() for each in types] == ["direct", "matern"]

    @property
    def _layered(self) -> bool:
        """Flat data in 3D, which are rarely isotropic, and a prior that leaves its shape open."""
        *across, depth = np.ptp(self.points, axis=0)
        shaped = self._prior.keys() & {"range", "kappa2", "angle", "anisotropic"}
        return self._kriging and not shaped and len(across) == 2 and 0 < depth < _FLAT * max(across)

    @cached_property
    def _ranges(self) -> list[float] | None:
        """Those learned or given. Until then, an anisotropy has the shape of flat data."""
        if known := self.plan.ranges or _given_ranges(self._prior, self._dimension):
            return known
        sides = np.ptp(self.points, axis=0)
        flat = (sides > 0) & (sides < _FLAT * sides.max())
        if flat.any() and (self._layered or self._prior.get("anisotropic")):
            return [float(side) for side in 4 * np.where(flat, sides, sides.max())]
        return None

    @cached_property
    def _too_many_nodes(self) -> bool:
        lines = grid_lines(self.points, None, self.keys.get("margin"), self._ranges)
        return bool(np.prod([len(axis) for axis in lines]) > _AFFORDABLE[self._dimension])

    @cached_property
    def _mesh_free(self) -> bool:
        """In 3D the default field is so rough that no affordable mesh holds its variance."""
        if not self._kriging or "mesh_free" in self._prior:
            return self._kriging and self._prior["mesh_free"] is True
        if len(self.points) > MOST_POINTS[self._dimension]:
            return False
        return bool(self._dimension == 3 or self._ranges or self._too_many_nodes)


def _given_ranges(keys: Mapping[str, Any], dimension: int) -> list[float] | None:
    """The shortest along each axis, of the Matérn fields in [prior] whose ranges are numbers."""
    if str(keys.get("type", "matern")).lower() not in ("matern", "level-set", "regional"):
        return None
    found = [_given_ranges(each, dimension) for each in keys.values() if isinstance(each, dict)]
    # The prior itself says what is wrong with its keys.
    with suppress(KeyError, TypeError, ValueError, InputError):
        ranges = np.broadcast_to(np.array(keys["range"], float), dimension)
        angles = np.array(keys.get("angle", 0.0), float, ndmin=1)
        if np.all(ranges > 0) and np.isfinite([*ranges, *angles]).all():
            found.append(Stationary(principal_axes(list(ranges), list(angles))).ranges.tolist())
    known = [each for each in found if each]
    return np.min(known, axis=0).tolist() if known else None
