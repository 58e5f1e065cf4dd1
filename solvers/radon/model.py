"""The model of parallel-beam tomography."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import make_interp_spline

import fespde
from fespde import Array

from ..direct import Direct, Product, SparseProduct
from .chords import Cells

# Rays join every node to nearly every other, so JᵀJ is worth factorising only on a small mesh.
_FACTORISED = 2500


class Radon:
    """Each ray reads the integral of the field along (x − centre) · (cos θ, sin θ) = s.

    The observations have the quantity "sinogram", and the columns angle (θ, in degrees) and offset
    (s): see `Observations.of_sinogram`. Sets of the quantity "field" may stand beside them.
    Beyond the mesh the field is 0.

    centre: the centre of rotation. By default it is the middle of the mesh's bounds.
    """

    linear = True

    def __init__(
        self,
        space: fespde.FieldSpace,
        observations: Sequence[fespde.Observations],
        centre: Sequence[float] | None = None,
    ) -> None:
        self.space, self.observations = space, tuple(observations)
        if space.mesh.dimension != 2:
            raise fespde.InputError(f"tomography needs a 2D mesh, not {space.mesh.dimension}D.")
        self.centre = np.array(space.mesh.bounds.mean(axis=1) if centre is None else centre, float)
        if self.centre.shape != (2,) or not np.isfinite(self.centre).all():
            raise fespde.InputError(f"the centre must be a point [x, y], not {centre}.")
        cells = Cells(space, self.centre)
        blocks = [self._rows(each, cells) for each in self.observations]
        empty = sparse.csr_array((0, space.layout.size))
        self.matrix = sparse.csr_array(sparse.vstack([empty, *blocks], format="csr"))

    def predict(self, field: Array, tolerance: float = 1e-10) -> fespde.Prediction:
        product = SparseProduct if self.space.unknowns <= _FACTORISED else Product
        return product(self.matrix, self.space.comm, field)

    def filtered_back_projection(
        self, window: Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"] = "ramp"
    ) -> Array:
        """The field that scikit-image reconstructs from the rays, as a baseline.

        It weighs all angles alike. A wedge of angles that is missing counts as zeros.
        """
        try:
            from skimage.transform import iradon
        except ImportError:
            raise fespde.InputError(
                "filtered back-projection needs scikit-image: pip install scikit-image"
            ) from None
        angles, projections = _projections([each for each in self.observations if each.along_rays])
        spacing = float(np.median(np.concatenate([np.diff(s) for s, _ in projections])))
        corner = np.abs(self.space.mesh.bounds - self.centre[:, None]).max()
        reach = max(corner, *(np.abs(s).max() for s, _ in projections))
        half = int(np.ceil(reach / spacing)) + 2
        detectors = np.asarray(spacing * np.arange(-half, half + 1), float)
        sinogram = np.column_stack([_resampled(s, v, detectors) for s, v in projections])
        image = iradon(sinogram / spacing, angles, len(detectors), window, circle=False)  # type: ignore[no-untyped-call]
        x, y = (self.space.points - self.centre).T / spacing
        values = ndimage.map_coordinates(image, [half - y, half + x], mode="nearest")
        return np.asarray(_coverage(angles) * values)

    def _rows(self, data: fespde.Observations, cells: Cells) -> sparse.csr_array:
        if data.quantity == "field":
            return Direct(self.space, [data]).matrix
        if not data.along_rays:
            raise fespde.InputError(
                f"{data.name}: this model has no quantity '{data.quantity}'."
                " Choose from: sinogram, field."
            )
        if data.points.shape != (data.size, 2):
            raise fespde.InputError(f"{data.name}: a ray has an angle, an offset and one value.")
        angle, offset = data.columns["angle"], data.columns["offset"]
        order = np.lexsort([offset, angle])
        angles, starts = np.unique(angle[order], return_index=True)
        offsets = np.split(offset[order], starts[1:])
        blocks = [cells.integrals(*each) for each in zip(angles, offsets, strict=False)]
        rows = sparse.vstack([sparse.csr_array((0, cells.size)), *blocks], format="csr")
        if data.size and not self.space.comm.allreduce(rows.nnz):
            raise fespde.InputError(
                f"{data.name}: no ray meets the mesh. Offsets are in the mesh's units, from the"
                f" centre ({self.centre[0]:g}, {self.centre[1]:g})."
            )
        return sparse.csr_array(rows[np.argsort(order)])


def _projections(sets: Sequence[fespde.Observations]) -> tuple[Array, list[tuple[Array, Array]]]:
    """The angles, and the ascending offsets and the values at each. Repeats are averaged."""
    given = [np.column_stack([each.columns["angle"], each.columns["offset"]]) for each in sets]
    rays, which = np.unique(np.vstack([np.empty((0, 2)), *given]), axis=0, return_inverse=True)
    values = np.concatenate([[], *(each.values.ravel() for each in sets)])
    values = np.bincount(which, values) / np.bincount(which)
    angles, starts = np.unique(rays[:, 0], return_index=True)
    if len(rays) < 2 * max(len(angles), 1):
        raise fespde.InputError("filtered back-projection needs several parallel rays an angle.")
    pairs = zip(np.split(rays[:, 1], starts[1:]), np.split(values, starts[1:]), strict=True)
    return angles, list(pairs)


def _coverage(angles: Array) -> float:
    """The share of a half turn that the angles span, if one gap is far wider than the others."""
    turned = np.sort(angles % 180)
    *others, widest = np.sort(np.diff(turned, append=turned[0] + 180))
    return (180 - widest + np.mean(others)) / 180 if others and widest > 3 * others[-1] else 1.0


def _resampled(offsets: Array, values: Array, detectors: Array) -> Array:
    """A projection at other offsets, and 0 beyond its ends. A spline blurs less than lines do."""
    spline = make_interp_spline(offsets, values, min(3, len(offsets) - 1))
    slack = 1e-9 * np.ptp(detectors)
    seen = (detectors >= offsets[0] - slack) & (detectors <= offsets[-1] + slack)
    return np.where(seen, spline(detectors), 0)
