"""Copies of other ranks' rows, kept behind a rank's own rows in one array."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .parallel import Indices, Layout


@cache
def _row_type(dtype: np.dtype[Any], width: int) -> MPI.Datatype:
    entry = MPI.Datatype.fromcode(dtype.char)
    return entry if width == 1 else entry.Create_contiguous(width).Commit()


class Halo:
    """Ghost `slots[i]`, counted from the end of the own rows, mirrors the global row `rows[i]`."""

    def __init__(self, layout: Layout, rows: Indices, slots: Indices) -> None:
        self.layout, self.volume = layout, len(rows)
        owners = np.searchsorted(layout.offsets, rows, side="right") - 1
        remote = np.column_stack([owners, rows - layout.offsets[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(layout.comm)
        self._forest.setGraph(layout.size, slots.astype(PETSc.IntType), remote)

    def update(self, array: NDArray[Any]) -> None:
        """Copy the owners' rows into the ghosts."""
        own, ghosts = array[: self.layout.size], array[self.layout.size :]
        self._move(self._forest.bcastBegin, self._forest.bcastEnd, own, ghosts, MPI.REPLACE)

    def accumulate(self, array: NDArray[Any]) -> None:
        """Add the ghosts to their owners' rows."""
        own, ghosts = array[: self.layout.size], array[self.layout.size :]
        self._move(self._forest.reduceBegin, self._forest.reduceEnd, ghosts, own, MPI.SUM)

    def _move(
        self,
        begin: Callable[..., None],
        end: Callable[..., None],
        source: NDArray[Any],
        target: NDArray[Any],
        operation: MPI.Op,
    ) -> None:
        if self.layout.comm.size > 1:
            unit = _row_type(source.dtype, int(np.prod(source.shape[1:])))
            begin(unit, source, target, operation)
            end(unit, source, target, operation)
