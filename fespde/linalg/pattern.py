"""Where a triangular factor has entries, and the schedule of its parallel solves.

Unknowns stand in a sequence, and each depends on a few *parents* that come before it. The factor
L is lower triangular in the reverse of that sequence: column j has entries at j and its parents.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiled import kernel
from .halo import Ghosts, Halo
from .parallel import Indices, Layout, total


class Pattern:
    """The columns of L that this rank owns, as rows of arrays padded to one width.

    sequence: every global index once, parents before their children.
    parents: for each owned unknown, its parents' places in the sequence, padded with −1.

    An unknown's phase is the largest number of rank changes on a dependency path to it. A sweep
    goes phase by phase with a halo exchange between, which is exact on any partition.
    """

    def __init__(self, layout: Layout, sequence: Indices, parents: Indices) -> None:
        self.layout, self.sequence, n = layout, sequence.astype(np.int32), layout.size
        own_places = np.argsort(sequence)[layout.owned]
        places = np.column_stack([own_places, -np.sort(-parents, axis=1)]).astype(np.int32)
        present = places >= 0
        self.counts = present.sum(axis=1).astype(np.int32)

        rows = np.where(present, self.sequence[places], layout.start)
        self.halo = Ghosts(layout.comm, n, rows)
        self.rows, ghosts = self.halo.local(rows), self.halo.ghosts
        # Descending along each row, so two columns are intersected by a merge.
        self.places = self.halo.extend(places)

        self.phases: list[tuple[Indices, Halo]] = []
        done = np.zeros(n + len(ghosts), dtype=np.int32)
        waiting = np.argsort(own_places)
        while total(layout.comm, len(waiting)):
            ready = _sweep_ready(waiting, self.rows, self.counts, done)
            known = done[n:].copy()
            self.halo.update(done)
            arrived = np.flatnonzero(done[n:] > known)
            self.phases.append((waiting[ready], Halo(layout, ghosts[arrived], arrived)))
            waiting = waiting[~ready]


@kernel
def _sweep_ready(waiting: Indices, rows: Indices, counts: Indices, done: Indices) -> NDArray[Any]:
    ready = np.zeros(len(waiting), dtype=np.bool_)
    for i, j in enumerate(waiting):
        a = 1
        while a < counts[j] and done[rows[j, a]]:
            a += 1
        if a == counts[j]:
            ready[i], done[j] = True, 1
    return ready
