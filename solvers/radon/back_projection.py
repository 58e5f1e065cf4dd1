"""Filtered back-projection, as a baseline."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

import fespde
from fespde import Array

from .rays import offsets_of


def back_projection(rays: Sequence[Array], points: Array, reach: float, window: str) -> Array:
    """At `points` within `reach` of the axis along x and y, from rows (angle, offset, integral)."""
    try:
        from skimage.transform import iradon
    except ImportError:
        raise fespde.InputError(
            "filtered back-projection needs scikit-image: pip install scikit-image"
        ) from None
    angles, projections = _projections(np.vstack([np.empty((0, 3)), *rays]))
    spacing = float(np.median(np.concatenate([np.diff(s) for s, _ in projections])))
    half = int(np.ceil(max(reach, *(np.abs(s).max() for s, _ in projections)) / spacing)) + 2
    detectors = np.asarray(spacing * np.arange(-half, half + 1), float)
    sinogram = np.column_stack([_resampled(s, v, detectors) for s, v in projections])
    image = iradon(sinogram / spacing, angles, len(detectors), window, circle=False)  # type: ignore[no-untyped-call]
    x, y = points.T / spacing
    values = ndimage.map_coordinates(image, [half - y, half + x], mode="nearest")
    return np.asarray(_coverage(angles) * values)


def parallel_rays(data: fespde.Observations, integrals: Array, axis_shift: float) -> Array:
    """Rows (angle, offset, integral). A fan's detectors are interpolated to its views' angles."""
    angles, offsets = data.columns["angle"], offsets_of(data, axis_shift)
    if np.array_equal(angles, data.views):
        return np.column_stack([angles, offsets, integrals])
    views, rows = np.unique(data.views), []
    around = 360 - np.ptp(views) <= 2 * np.diff(views).max(initial=0)
    for detector in np.unique(data.columns["detector"]):
        own = np.flatnonzero(data.columns["detector"] == detector)
        own = own[np.argsort(angles[own])]
        values = np.interp(views, angles[own], integrals[own], period=360 if around else None)
        rows.append(np.column_stack([views, np.full_like(views, offsets[own[0]]), values]))
    return np.vstack(rows)


def _projections(given: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    """The angles, and the ascending offsets and the values at each. Repeats are averaged."""
    rays, which = np.unique(given[:, :2], axis=0, return_inverse=True)
    values = np.bincount(which, given[:, 2]) / np.bincount(which)
    angles, starts = np.unique(rays[:, 0], return_index=True)
    if len(rays) < 2 * max(len(angles), 1):
        raise fespde.InputError(
            "filtered back-projection needs several parallel rays an angle, or whole fans."
        )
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
