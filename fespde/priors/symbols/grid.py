"""A periodic grid around a mesh: its Fourier transforms, and the way to and from the nodes."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.spatial import KDTree

from ...errors import InputError
from ...fem.probe import Probe, inside
from ...fem.space import FieldSpace
from ...linalg.parallel import Array, Indices
from .terms import Orders, Spectrum

# Central differences of eighth order. A spectral derivative would spread a kink of σ everywhere.
_STENCIL = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
_MOST_POINTS = 2**25


class Torus:
    """`cells` across the mesh's bounds, and at least `margin` more before the grid repeats.

    A batch on the grid has a row a function, which is flattened. Its spectrum holds the
    frequencies of a real FFT. `reach` derivatives at the nodes do not see across the margin.
    """

    def __init__(
        self, space: FieldSpace, cells: int | Sequence[int] | None, margin: float, reach: int
    ) -> None:
        self.space, self.low = space, space.mesh.bounds[:, 0]
        extent = np.ptp(space.mesh.bounds, axis=1)
        counts = _matching_cells(space) if cells is None else np.ravel(cells)
        if len(counts) not in (1, len(extent)) or counts.dtype.kind != "i" or counts.min() < 2:
            raise InputError(f"the prior's cells must be 2 or more along each axis, not {cells}.")
        self.spacing = extent / counts
        points = np.ceil((extent + margin) / self.spacing - 1e-6)
        if (size := points.prod()) > _MOST_POINTS:
            raise InputError(
                f"the prior's grid would have {size:.3g} points. Lower its cells or its margin."
            )
        if margin:
            points = np.maximum(points, counts + 1 + (len(_STENCIL) - 1) * reach)
        self.shape = tuple(fft.next_fast_len(int(n), True) if margin else int(n) for n in points)
        self.size, self.periods = math.prod(self.shape), self.spacing * self.shape
        self._axes = tuple(range(-len(self.shape), 0))

        places = np.arange(self.size).reshape(self.shape)
        opposite = np.roll(np.flip(places), 1, self._axes)
        self._half = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        self._plus, self._minus = (k[..., : self._half[-1]].ravel() for k in (places, opposite))

    def real_part(self, symbol: Spectrum) -> Spectrum:
        """The spectrum of the operator whose results are the real parts of `symbol`'s."""
        return np.asarray((symbol.flat[self._plus] + symbol.flat[self._minus].conj()) / 2)

    def norm(self, spectra: Spectrum) -> Array:
        """The root of the sum of squares over all frequencies."""
        last = np.arange(self._half[-1])
        counts = np.resize(np.where(2 * last % self.shape[-1], 2.0, 1.0), len(self._plus))
        return np.asarray(np.sqrt(np.abs(spectra) ** 2 @ counts))

    def spectrum(self, noise: Array) -> Spectrum:
        """That of Σ w_k (cos + sin)(2π k·x / period), which is white if the numbers w_k are."""
        return np.asarray(
            (0.5 - 0.5j) * noise[:, self._plus] + (0.5 + 0.5j) * noise[:, self._minus]
        )

    def noise(self, spectra: Spectrum) -> Array:
        """With `analyse` before it, the transpose of `synthesise` after `spectrum`."""
        noise = np.empty((len(spectra), self.size))
        noise[:, self._minus] = spectra.real + spectra.imag
        noise[:, self._plus] = spectra.real - spectra.imag
        return noise

    def synthesise(self, spectra: Spectrum) -> Array:
        batch = spectra.shape[:-1]
        values = fft.irfftn(spectra.reshape(batch + self._half), self.shape, self._axes, "forward")
        return np.asarray(values).reshape(*batch, self.size)

    def analyse(self, values: Array) -> Spectrum:
        batch = values.shape[:-1]
        spectra = fft.rfftn(values.reshape(batch + self.shape), axes=self._axes)
        return np.asarray(spectra).reshape(*batch, len(self._plus))

    def derivative(self, values: Array, orders: Orders) -> Array:
        """By the radians along each period. Its transpose is (−1)^|orders| times itself."""
        result = values.reshape(values.shape[:-1] + self.shape)
        for axis, count, n in zip(self._axes, orders, self.shape, strict=True):
            for _ in range(count):
                result = ndimage.correlate1d(result, _STENCIL * n / (2 * np.pi), axis, mode="wrap")
        return result.reshape(values.shape)

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """From the grid to this rank's nodes, linearly along each axis."""
        places = (self.space.points - self.low) / self.spacing
        places = np.where(np.abs(places - np.rint(places)) < 1e-6, np.rint(places), places)
        corner = np.floor(places).astype(int)
        matrix = sparse.csr_array((len(places), self.size))
        for step in itertools.product((0, 1), repeat=len(self.shape)):
            shares = np.prod(1 - np.abs(places - corner - step), axis=1)
            columns = np.ravel_multi_index(tuple((corner + step).T), self.shape, mode="wrap")
            matrix += sparse.csr_array((shares, (np.arange(len(places)), columns)), matrix.shape)
        return matrix

    @cached_property
    def restriction(self) -> sparse.csc_array:
        return self.interpolation.T

    def extended(self, field: float | Array) -> Array:
        """A field on the grid. Beyond the mesh it has the nearest node's value."""
        if not isinstance(field, np.ndarray):
            return np.full(self.size, field)
        space, steps = self.space, np.indices(self.shape).reshape(len(self.shape), -1).T
        # The far half of the margin lies before the mesh.
        middle = (np.ptp(space.mesh.bounds, axis=1) + self.periods) / 2
        offsets = steps * self.spacing
        points = self.low + offsets - self.periods * (offsets > middle)
        distance, nearest = KDTree(space.layout.gather(space.points)).query(points)
        values = space.layout.gather(field)[nearest]
        between = np.flatnonzero(distance > 1e-6 * self.spacing.min())
        between = between[inside(space.mesh, points[between])]
        values[between] = Probe(space.function_space, points[between]).evaluate(field)
        return np.asarray(values)


def _matching_cells(space: FieldSpace) -> Indices:
    """The nodes' own lattice if they form one, and otherwise a grid about as fine as they are."""
    nodes, (low, high) = space.layout.gather(space.points), space.mesh.bounds.T
    shares = (nodes - low) / (high - low)
    cells = np.array([np.sum(np.diff(np.sort(each)) > 1e-7) for each in shares.T])
    steps = shares * cells
    if np.prod(cells + 1.0) == len(nodes) and np.abs(steps - np.rint(steps)).max() < 1e-6:
        return np.asarray(np.maximum(cells, 2))
    # Follow the finer part of a graded mesh, but within 16 points a node.
    finest = (np.prod(high - low) / (16 * len(nodes))) ** (1 / len(low))
    spacing = max(finest, np.quantile(KDTree(nodes).query(nodes, [2])[0], 0.25))
    return np.asarray(np.maximum(np.ceil((high - low) / spacing - 1e-6), 2).astype(int))
