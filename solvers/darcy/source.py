"""What an unknown source adds to the mixed system's load h."""

import numpy as np

from fespde import Array, SolveError
from fespde.sparse import Matrix, total

from ..medium import Part
from .elements import Elements, cell_means, source_matrix


class Source:
    """It is taken as a field, or by the lumped `hdiv` elements as its mean in each cell."""

    def __init__(self, part: Part, elements: Elements) -> None:
        space, self.part, self._free = part.space, part, ~elements.held[:, None]
        self._means, V = None, space.function_space
        if elements.spreading:
            self._means = Matrix(space.comm, cell_means(space), space.layout.size)
            V = elements.spreading.source.function_space()
        self._C = Matrix(space.comm, source_matrix(elements.Q, V), V.dof_dset.size)

    def at(self, vector: Array) -> tuple[Array, Array | float]:
        """The source as a batch of one, and the slope of its field by what the vector holds."""
        field = self.part.fields(vector[:, None])
        if self.part.positive:
            with np.errstate(over="ignore"):
                field = np.exp(field)
        if total(self.part.space.comm, not np.all(np.abs(field) < 1e100)):
            raise SolveError("the source is not finite.")
        return self._taken(field), field if self.part.positive else 1.0

    def tangent(self, slope: Array | float, directions: Array) -> Array:
        return self._taken(slope * self.part.fields(directions))

    def adjoint(self, slope: Array | float, loads: Array) -> Array:
        fields = self._means.transposed_times(loads) if self._means else loads
        return self.part.transposed(slope * fields)

    def load(self, sources: Array) -> Array:
        return -(self._C @ sources) * self._free

    def load_transposed(self, multipliers: Array) -> Array:
        return -self._C.transposed_times(multipliers * self._free)

    def _taken(self, fields: Array) -> Array:
        return self._means @ fields if self._means else fields
