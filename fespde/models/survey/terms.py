"""A matrix that is a sum of fixed cell matrices, each times a coefficient."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from ...errors import InputError, unknown_name
from ...fem.space import FieldSpace
from ...fem.unknowns import Block, blocks_of
from ...linalg.halo import Ghosts
from ...linalg.matrices import owned_rows
from ...linalg.parallel import Array, total


@dataclass(frozen=True)
class Term:
    """One part of a `Survey`'s equation.

    form: `form(u, v)` is symmetric, over cells or boundaries, and holds no unknown.
    powers: in each cell the form is multiplied by exp(Σ power × the unknown's mean there). An
        unknown is a field, positive `Zones` or a positive `Scalar`. A lone field is "field".
    shifted: whether the shift multiplies it too, as it does the term of a time derivative.
    """

    form: Callable[[Any, Any], Any]
    powers: Mapping[str, float] = field(default_factory=dict)
    shifted: bool = False


class CellMatrices:
    """This rank's cells' share of a matrix on V, whose `held` nodes are cut off from the rest."""

    def __init__(self, V: Any, held: Sequence[Any]) -> None:
        self.V, self.comm = V, V.mesh().comm
        self.cells = OwnCells(V.mesh())
        numbers = V.dof_dset.lgmap.indices[V.cell_node_map().values]
        self.ghosts = ghosts = Ghosts(self.comm, V.dof_dset.size, numbers.ravel())
        self.free = np.ones(ghosts.size)
        for condition in held:
            self.free[condition.nodes[condition.nodes < ghosts.size]] = 0.0
        nodes, size = ghosts.local(numbers).astype(np.int64), ghosts.extended_size
        keys = nodes[:, :, None] * size + nodes[:, None, :]
        distinct, self._slots = np.unique(keys.ravel(), return_inverse=True)
        self.rows, self.columns = np.divmod(distinct, size)
        self._starts = np.searchsorted(self.rows, np.arange(size + 1))
        self._plan_assembly()

    def _plan_assembly(self) -> None:
        """Which entries count, the rank that each goes to, and the places of those that arrive."""
        ghosts, free = self.ghosts, self.ghosts.extend(self.free)
        i, j = ghosts.numbers[self.rows], ghosts.numbers[self.columns]
        owners = np.searchsorted(ghosts.layout.offsets, i, side="right") - 1
        self._kept = free[self.rows] * free[self.columns]
        self._sent = [np.flatnonzero(owners == rank) for rank in range(self.comm.size)]
        diagonal = ghosts.numbers[: ghosts.size]
        parts = [*self.comm.alltoall([(i[k], j[k]) for k in self._sent]), (diagonal, diagonal)]
        i, j = map(np.concatenate, zip(*parts, strict=True))
        self._places = i - ghosts.start, j

    def of(self, term: Term) -> sparse.csc_array:
        """The map from the cells' coefficients to the entries at `rows` and `columns`."""
        broken = fd.FunctionSpace(self.V.mesh(), fd.BrokenElement(self.V.ufl_element()))
        form = term.form(fd.TrialFunction(broken), fd.TestFunction(broken))
        if any("interior" in each.integral_type() for each in form.integrals()):
            raise InputError("a survey's terms lie on cells and on the boundary, and take no dS.")
        A, nodes = owned_rows(fd.assemble(form).petscmat), broken.cell_node_map().values
        i, j = np.broadcast_arrays(nodes[:, :, None], broken.dof_dset.lgmap.indices[nodes][:, None])
        blocks = np.asarray(A[i.ravel(), j.ravel()]).reshape(i.shape)
        skew = np.abs(blocks - blocks.transpose(0, 2, 1)).sum()
        if not total(self.comm, skew) <= 1e-10 * total(self.comm, np.abs(blocks).sum()):
            raise InputError("a survey's terms must be finite and symmetric. Use PDE for others.")
        starts = nodes.shape[1] ** 2 * np.arange(len(nodes) + 1)
        return sparse.csc_array((blocks.ravel(), self._slots, starts), (len(self.rows), len(nodes)))

    def local(self, entries: Array) -> sparse.csr_array:
        """The share itself, which acts on a rank's own nodes and their ghosts."""
        return sparse.csr_array((entries, self.columns, self._starts), (len(self._starts) - 1,) * 2)

    def assembled(self, entries: Array) -> sparse.csr_array:
        """This rank's rows of the sum of all shares. A held node's is that of the identity."""
        entries = entries * self._kept
        parts = [*self.comm.alltoall([entries[k] for k in self._sent]), 1 - self.free]
        shape = self.ghosts.size, self.ghosts.global_size
        return sparse.csr_array((np.concatenate(parts), self._places), shape)


class OwnCells:
    """The cells that a rank owns, in the order of Firedrake's maps."""

    def __init__(self, domain: Any) -> None:
        self.domain = domain
        self.numbers = fd.FunctionSpace(domain, "DG", 0).cell_node_map().values[:, 0]

    def means(self, block: Block) -> sparse.csr_array:
        """The map from a block's numbers on all ranks to its mean in each of these cells."""
        space, count = block.space, len(self.numbers)
        if getattr(space, "mesh", None) and space.mesh.domain is not self.domain:
            raise InputError("the survey's function space must lie on the unknowns' mesh.")
        if isinstance(space, FieldSpace):
            return owned_rows(space.cell_means)[self.numbers]
        if not space.positive:
            raise InputError(f"{block.name} multiplies a term, so give it positive=True.")
        zones = space.zones[1][self.numbers] if space.regions else np.zeros(count, int)
        return sparse.csr_array(
            (np.ones(count), (np.arange(count), zones)), (count, space.unknowns)
        )


class Exponent:
    """The linear map from the unknowns to the logarithm of a term's coefficient in each cell."""

    def __init__(self, space: Any, term: Term, cells: OwnCells) -> None:
        blocks = {block.name or "field": block for block in blocks_of(space)}
        layout = space.layout
        whole = sparse.csr_array((len(cells.numbers), layout.global_size))
        for name, power in term.powers.items():
            if name not in blocks:
                raise InputError(unknown_name("name", name, blocks))
            block, means = blocks[name], cells.means(blocks[name])
            places = block.space.layout.gather(layout.start + np.arange(layout.size)[block.rows])
            entries = power * means.data, places[means.indices], means.indptr
            whole = whole + sparse.csr_array(entries, whole.shape)
        self._ghosts = Ghosts(space.comm, layout.size, whole.indices)
        entries = whole.data, self._ghosts.local(whole.indices), whole.indptr
        self._matrix = sparse.csr_array(entries, (whole.shape[0], self._ghosts.extended_size))

    def __call__(self, vectors: Array) -> Array:
        return np.asarray(self._matrix @ self._ghosts.extend(vectors))

    def transposed(self, loads: Array) -> Array:
        return self._ghosts.fold(np.ascontiguousarray(self._matrix.T @ loads))
