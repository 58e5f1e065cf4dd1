"""A real Fourier basis on a periodic box, and its products with functions.

The functions are cas(k·x) = cos(k·x) + sin(k·x), for all wave numbers with |kᵢ| ≤ `modes`. They are
orthonormal in the mean over the box. Coefficients are whole on every rank, one vector a column.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import fft, sparse

from ...fem.space import FieldSpace
from ...linalg.krylov import conjugate_gradients
from ...linalg.parallel import Array, Indices, Layout, scale_rows, total


class FourierBasis:
    """The box is the mesh's bounds, with `padding` times each side added beyond it."""

    def __init__(self, space: FieldSpace, modes: int, padding: float) -> None:
        (low, high), d = space.mesh.bounds.T, space.mesh.dimension
        periods, k = (high - low) * (1 + padding), np.arange(-modes, modes + 1)
        self.space, self.volume, self.size = space, float(np.prod(periods)), int(len(k) ** d)
        self.layout = Layout(MPI.COMM_SELF, self.size)
        self._waves = np.indices([len(k)] * d).reshape(d, -1) - modes
        self.eigenvalues: Array = np.sum((2 * np.pi * self._waves.T / periods) ** 2, axis=1)
        # The sum and the difference of any two wave numbers have a place of their own on this grid.
        self._grid = (fft.next_fast_len(4 * modes + 1),) * d
        self._places = self._place(self._waves)

        def cas(x: Array) -> Array:
            return np.asarray(2**0.5 * np.sin(2 * np.pi * np.outer(x, k) + np.pi / 4))

        x, *y = ((space.points - low) / periods).T
        # The nodes of a grid share few values of x, and each is visited once.
        x, self._column = np.unique(x.round(13), return_inverse=True)
        self._along_x, self._along_y = cas(x), cas(y[0]) if y else np.ones((len(self._column), 1))
        nodes = np.arange(space.layout.size)
        self._sum_columns = sparse.csr_array(
            (np.ones(len(nodes)), (self._column, nodes)), shape=(len(x), len(nodes))
        )

    def _place(self, waves: Indices) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(waves), self._grid, mode="wrap"))

    def _hartley(self, values: Array) -> Array:
        spectrum = fft.fftn(values.reshape(*self._grid, -1), axes=range(len(self._grid)))
        return np.asarray(spectrum.real - spectrum.imag).reshape(values.shape)

    def to_grid(self, coefficients: Array) -> Array:
        """Values on the grid of the FFT."""
        padded = np.zeros((self._grid[0] ** len(self._grid), coefficients.shape[1]))
        padded[self._places] = coefficients
        return self._hartley(padded)

    def from_grid(self, values: Array) -> Array:
        """The coefficients of the projection onto the basis."""
        return np.asarray(self._hartley(values)[self._places] / len(values))

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        k, m = self._waves[:, :, None], self._waves[:, None, :]
        return self._place(k - m), self._place(k + m)

    def multiplication(self, f: Array) -> Array:
        """The Galerkin matrix of a function on the grid: Re f̂(k − m) − Im f̂(k + m).

        That is the real form of the block Toeplitz matrix f̂(k − m) of the complex basis.
        """
        spectrum = fft.fftn(f.reshape(self._grid), norm="forward").ravel()
        differences, sums = self._pairs
        matrix = spectrum.real.take(differences)
        matrix -= spectrum.imag.take(sums)
        return np.asarray(matrix)

    def _separate(self, c: Array) -> Array:
        """To or from the coefficients of cas(k₁x) cas(k₂y)."""
        return (c + c[::-1] + c[:, ::-1] - c[::-1, ::-1]) / 2

    def expand(self, coefficients: Array) -> Array:
        """A batch of fields on the mesh."""
        fields = np.empty((len(self._column), coefficients.shape[1]))
        for field, c in zip(fields.T, coefficients.T, strict=True):
            columns = self._along_x @ self._separate(c.reshape(self._along_x.shape[1], -1))
            field[:] = np.einsum("ij,ij->i", columns[self._column], self._along_y)
        return fields

    def expand_transposed(self, loads: Array) -> Array:
        result = np.empty((self.size, loads.shape[1]))
        for c, load in zip(result.T, loads.T, strict=True):
            columns = self._sum_columns @ scale_rows(load, self._along_y)
            c[:] = self._separate(self._along_x.T @ columns).ravel()
        return np.asarray(total(self.space.comm, result))

    def fit(self, fields: Array) -> Array:
        """The coefficients that come closest to a batch of fields."""
        return self._solve_gram(self.expand_transposed(scale_rows(self.space.lumped_mass, fields)))

    def fit_transposed(self, coefficients: Array) -> Array:
        return scale_rows(self.space.lumped_mass, self.expand(self._solve_gram(coefficients)))

    def _solve_gram(self, right: Array) -> Array:
        def gram(c: Array) -> Array:
            return self.expand_transposed(scale_rows(self.space.lumped_mass, self.expand(c)))

        # One step is enough on a grid that fills the box. Elsewhere, the limit regularises.
        return conjugate_gradients(self.layout, gram, np.copy, right, 30, 1e-10).vectors
