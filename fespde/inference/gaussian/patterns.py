"""The patterns that a variational factor may have on a field's nodes."""

from typing import Literal

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...fem.space import FieldSpace
from ...linalg.matrices import owned_rows
from ...linalg.parallel import Indices, on_root
from ...linalg.triangular.ordering import cuthill_mckee, graph_parents, maximin, nearest_parents
from ...linalg.triangular.pattern import Pattern

PatternName = Literal["nearest", "mesh", "band", "diagonal", "full"]
OrderName = Literal["maximin", "cuthill-mckee"]


def build_pattern(
    space: FieldSpace, name: PatternName, order: OrderName, neighbours: int
) -> Pattern:
    """The same pattern on any number of ranks."""
    layout = space.layout
    points, numbering = layout.gather(space.points), layout.gather(space.numbering)
    canonical = np.argsort(numbering)
    # Regular meshes are full of equal distances. Round-off must not be what decides between them.
    jitter = np.random.default_rng(0).random(points.shape)[numbering]
    points = points - points.min(axis=0) + 1e-7 * np.ptp(points, axis=0).max() * jitter
    if order == "maximin":
        sequence = canonical[on_root(space.comm, lambda: maximin(points[canonical]))]
    else:
        sequence = canonical[_cuthill_mckee(space, canonical)]
    places = np.argsort(sequence)
    own = places[layout.owned]

    if name == "nearest":
        parents = nearest_parents(points[sequence], own, neighbours)
    elif name == "mesh":
        parents = graph_parents(owned_rows(space.laplacian), places, own)
        missing = space.comm.allreduce(parents.shape[1], MPI.MAX) - parents.shape[1]
        parents = np.pad(parents, [(0, 0), (0, missing)], constant_values=-1)
    else:
        width = {"band": neighbours, "diagonal": 0, "full": space.unknowns - 1}[name]
        parents = np.maximum(own[:, None] - np.arange(1, width + 1), -1)
    return Pattern(layout, sequence, parents)


def _cuthill_mckee(space: FieldSpace, canonical: Indices) -> Indices:
    rows = owned_rows(space.laplacian)
    blocks = space.comm.gather(
        sparse.csr_array((np.ones(rows.nnz, bool), rows.indices, rows.indptr), rows.shape)
    )

    def order() -> Indices:
        graph = sparse.vstack(blocks, format="csr")[canonical][:, canonical]
        return cuthill_mckee(graph.sorted_indices())

    return on_root(space.comm, order)
