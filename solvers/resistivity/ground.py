"""The equation −∇·(∇u / ρ) = I δ of point electrodes, in open ground or in a closed body."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dot, ds, dx, grad
from scipy import special

import fespde
from fespde import Array

from ..sensors import spacings
from .geometry import RECEIVERS, SIGNS, SOURCES, Quads, extent
from .mesh import FAR
from .wavenumbers import wavenumbers

Entries = tuple[Any, Any, Any, Array]  # rows, sources, receivers and weights
_UPWARD = 0.05  # the least upward part of the ground's normal


@dataclass(frozen=True, eq=False)
class Circuit:
    """A `Survey` but for its readings. A response is the sum over `shifts` with `weights`."""

    V: Any
    terms: Sequence[fespde.Term]
    poles: Any
    held: Sequence[Any]
    shifts: Array
    weights: Array

    def survey(
        self, space: Any, sets: Sequence[fespde.Observations], entries: Entries
    ) -> fespde.Survey:
        rows, sources, receivers, weights = entries
        readings = rows, sources, receivers, np.outer(weights, self.weights)
        parts = self.V, self.terms, self.poles, readings
        return fespde.Survey(space, sets, *parts, shifts=self.shifts, held=self.held)


def entries(quads: Quads) -> Entries:
    """The potentials that make up each reading. Electrode k is the pole k − 1."""
    sources, receivers = quads[:, SOURCES] - 1, quads[:, RECEIVERS] - 1
    rows, which = np.nonzero((sources >= 0) & (receivers >= 0))
    return rows, sources[rows, which], receivers[rows, which], SIGNS[which]


@dataclass(frozen=True, eq=False)
class Ground:
    """Where the current may flow.

    far: the ids of the boundary that it crosses; None for the sides and bottom, found by their
        slope; and none in a closed body.
    thickness: of a 2D slab. With none, the section goes on for ever along y.
    """

    mesh: fespde.Mesh
    electrodes: Array
    far: tuple[int, ...] | None
    thickness: float | None

    @classmethod
    def of(
        cls,
        mesh: fespde.Mesh,
        electrodes: Array,
        closed: bool,
        far: Sequence[str],
        thickness: float | None,
    ) -> "Ground":
        if electrodes.shape[1] != mesh.dimension:
            raise fespde.InputError(
                f"the electrodes have {electrodes.shape[1]} coordinates, and the mesh has"
                f" {mesh.dimension}. A line takes x and z."
            )
        if thickness is not None and not (closed and mesh.dimension == 2 and thickness > 0):
            raise fespde.InputError("thickness is positive, and needs a 2D mesh and closed = true.")
        if closed and far:
            raise fespde.InputError("a closed body has no far boundary. Drop `far` or `closed`.")
        names = far or [FAR] * (FAR in mesh.boundaries and not closed)
        ids = tuple(i for name in names for i in mesh.boundary(name))
        ground = cls(mesh, electrodes, ids if ids or closed else None, thickness)
        if not closed:
            ground._check_margin()
        return ground

    def _on_far(self, integrand: Any) -> Any:
        if self.far is not None:
            return integrand * ds(self.far, degree=6)
        upward = fd.FacetNormal(self.mesh.domain)[self.mesh.dimension - 1] > _UPWARD
        return fd.conditional(upward, 0.0, integrand) * ds(degree=6)

    def _check_margin(self) -> None:
        V = fd.FunctionSpace(self.mesh.domain, "CG", 1)
        on_far = np.array(fd.assemble(self._on_far(fd.TestFunction(V))).dat.data_ro) > 0
        if np.any(fespde.Probe(V, self.electrodes).evaluate(on_far.astype(float)) > 0.99):
            raise fespde.InputError(
                "some electrodes lie on the mesh's sides or bottom, where the ground is taken to go"
                " on. For a tank, a core or a trunk, give closed = true. Otherwise widen the mesh,"
                " or name its open boundaries in `far`."
            )
        if self.far is None:
            warnings.warn(
                "the ground is taken to go on beyond the mesh's sides and bottom. Name the open"
                " boundaries in `far`, or give closed = true if there are none.",
                stacklevel=4,
            )

    def level(self) -> float | None:
        """The height of the surface, if this is a half-space."""
        if self.far == ():
            return None
        domain, top = self.mesh.domain, float(self.mesh.bounds[-1, 1])
        below = fd.Constant(top) - fd.SpatialCoordinate(domain)[self.mesh.dimension - 1]
        dips = fd.assemble(below * ds(degree=6) - self._on_far(below))
        length = extent(self.electrodes) ** (self.mesh.dimension - 1)
        return top if dips < 1e-3 * spacings(self.electrodes).min() * length else None

    def circuit(self, degree: int, unknown: str, remote: bool) -> Circuit:
        """`remote` says that a reading has both a source and a receiver at infinity."""
        V, powers = fd.FunctionSpace(self.mesh.domain, "CG", degree), {unknown: -1.0}
        terms = [fespde.Term(lambda u, v: dot(grad(u), grad(v)) * dx, powers)]
        k, weights, decay = np.zeros(1), np.ones(1) / (self.thickness or 1.0), np.ones(1)
        centre = (self.electrodes.min(axis=0) + self.electrodes.max(axis=0)) / 2
        if self.mesh.dimension == 2 and self.thickness is None:
            # Layers mirror the sources, so the distances reach well beyond the electrodes.
            farthest = (30 if remote else 3) * extent(self.electrodes)
            k, weights = wavenumbers(float(spacings(self.electrodes).min()), farthest, remote)
            terms.append(fespde.Term(lambda u, v: u * v * dx, powers, shifted=True))
            kr = k * np.median(np.abs(self.mesh.bounds - centre[:, None]).flat[:3])
            decay = kr * special.k1e(kr) / special.k0e(kr)
        if self.far != ():
            # Far away, the potential falls off as that of one source among the electrodes does.
            centre[-1] = self.electrodes[:, -1].max()
            r = fd.SpatialCoordinate(self.mesh.domain) - fd.Constant(centre)
            slope = fd.max_value(dot(r, fd.FacetNormal(self.mesh.domain)), 0) / dot(r, r)
            terms.append(fespde.Term(lambda u, v: self._on_far(slope * u * v), powers, decay))
        return Circuit(V, terms, self.electrodes, (), k**2, weights)

    def uniform_resistances(self, quads: Quads, degree: int, remote: bool) -> Array:
        """What this mesh and degree make of 1 Ω m."""
        space, data = fespde.FieldSpace(self.mesh), fespde.Observations(None, np.ones(len(quads)))
        survey = self.circuit(degree, "field", remote).survey(space, [data], entries(quads))
        return survey.predict(np.zeros(space.layout.size)).values
