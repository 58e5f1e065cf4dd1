"""A survey's equation, as fixed cell matrices and the coefficient that multiplies each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...errors import InputError, unknown_name
from ...fem.space import FieldSpace
from ...fem.unknowns import Block, blocks_of, number_names
from ...linalg.halo import Ghosts
from ...linalg.matrices import owned_rows
from ...linalg.parallel import Array, Indices, total


@dataclass(frozen=True)
class Term:
    """One part of a `Survey`'s equation.

    form: `form(u, v)` is symmetric and holds no unknown. It lies on cells, on boundaries, or on
        inner lines as in `avg(u * v) * dS`.
    powers: in each cell the form is multiplied by exp(Σ power × the unknown's mean there). An
        unknown is a field, positive `Zones` or a positive `Scalar`. A lone field is "field", and
        "contact.left" is one zone's number.
    shifted: True if the shift multiplies it too, as it does the term of a time derivative; or one
        factor for each shift.
    terminal: a number from 0. The form then acts on u − U, where U is that terminal's own level:
        an electrode's potential, or the head in a bore or a river.
    """

    form: Callable[[Any, Any], Any]
    powers: Mapping[str, float] = field(default_factory=dict)
    shifted: bool | ArrayLike = False
    terminal: int | None = None

    def factors(self, shifts: Array) -> Array:
        if isinstance(self.shifted, bool | np.bool_):
            return shifts if self.shifted else np.ones_like(shifts)
        factors = np.asarray(self.shifted, float)
        if factors.shape != shifts.shape or not np.isfinite(factors).all():
            raise InputError(f"`shifted` is True, False or {len(shifts)} finite factor(s).")
        return factors


class Pieces(NamedTuple):
    """A term's `matrices` in those of this rank's `cells` that it touches, on global `nodes`."""

    cells: Indices
    nodes: Indices
    matrices: Array


def pieces_of(term: Term, V: Any) -> Pieces:
    """Terminals are numbered after V's nodes."""
    (broken, own), comm = _broken(V), V.mesh().comm
    form = term.form(fd.TrialFunction(broken), fd.TestFunction(broken))
    A = owned_rows(fd.assemble(form).petscmat)
    cells = np.flatnonzero(abs(A).sum(axis=1)[own].sum(axis=1) != 0)
    own = own[cells]
    i, j = np.broadcast_arrays(own[:, :, None], broken.dof_dset.lgmap.indices[own][:, None])
    matrices = np.asarray(A[i.ravel(), j.ravel()] if len(cells) else []).reshape(i.shape)
    skew = np.abs(matrices - matrices.transpose(0, 2, 1)).sum()
    skew, inside, whole = total(comm, [skew, np.abs(matrices).sum(), np.abs(A.data).sum()])
    if not skew <= 1e-10 * whole:
        raise InputError("a survey's terms must be finite and symmetric. Use PDE for others.")
    if whole - inside > 1e-10 * whole:
        raise InputError("on inner lines, write a survey's term as avg(u * v) * dS.")
    nodes = V.dof_dset.lgmap.indices[V.cell_node_map().values[cells]].astype(np.int64)
    if term.terminal is None:
        return Pieces(cells, nodes, matrices)
    if not whole:
        raise InputError(f"the term of terminal {term.terminal} is zero everywhere on this mesh.")
    less = np.hstack([np.eye(nodes.shape[1]), -np.ones((nodes.shape[1], 1))])
    nodes = np.column_stack([nodes, np.full(len(cells), V.dim() + term.terminal)])
    return Pieces(cells, nodes, less.T @ matrices @ less)


def _broken(V: Any) -> tuple[Any, Indices]:
    """V without ties between cells, and each cell's nodes of that in the order of V's."""
    mesh, element = V.mesh(), V.ufl_element()
    if mesh.ufl_cell().cellname != "hexahedron":
        broken = fd.FunctionSpace(mesh, fd.BrokenElement(element))
        return broken, broken.cell_node_map().values
    if element.degree() > 2:
        raise InputError("on hexahedra, a survey's state has the degree 1 or 2.")
    # Firedrake cannot break this element, and orders the nodes of its like otherwise.
    broken = fd.FunctionSpace(mesh, "DQ", element.degree(), variant="equispaced")
    x = fd.SpatialCoordinate(mesh)
    tied, free = (
        fd.Function(fd.VectorFunctionSpace(mesh, W.ufl_element()))
        .interpolate(x)
        .dat.data_ro_with_halos[W.cell_node_map().values[:1].ravel()]
        for W in (V, broken)
    )
    order = [np.linalg.norm(free - node, axis=1).argmin() for node in tied] or slice(None)
    return broken, broken.cell_node_map().values[:, order]


class Exponents:
    """The linear map from the unknowns to the logarithm of each piece's coefficient."""

    def __init__(
        self, space: Any, domain: Any, terms: Sequence[Term], pieces: Sequence[Pieces]
    ) -> None:
        blocks = {block.name or "field": block for block in blocks_of(space)}
        for name, block in list(blocks.items()):
            if getattr(block.space, "regions", ()):
                blocks |= dict.fromkeys(number_names(name, block.space), block)
        numbers = fd.FunctionSpace(domain, "DG", 0).cell_node_map().values[:, 0]
        layout, stack = space.layout, []
        for term, own in zip(terms, pieces, strict=True):
            stack.append(sparse.csr_array((len(own.cells), layout.global_size)))
            for name, power in term.powers.items():
                if name not in blocks:
                    raise InputError(unknown_name("name", name, blocks))
                block, everyone = blocks[name], layout.start + np.arange(layout.size)
                means = _means(block, name, domain, numbers[own.cells])
                places = block.space.layout.gather(everyone[block.rows])
                entries = power * means.data, places[means.indices], means.indptr
                stack[-1] = stack[-1] + sparse.csr_array(entries, stack[-1].shape)
        whole = sparse.vstack(stack, format="csr")
        self.ghosts = Ghosts(space.comm, layout.size, whole.indices)
        entries = whole.data, self.ghosts.local(whole.indices), whole.indptr
        self.matrix = sparse.csr_array(entries, (whole.shape[0], self.ghosts.extended_size)).tocsc()

    def __call__(self, vectors: Array) -> Array:
        return np.asarray(self.matrix @ self.ghosts.extend(vectors))

    def transposed(self, loads: Array) -> Array:
        return self.ghosts.fold(np.ascontiguousarray(self.matrix.T @ loads))


def _means(block: Block, name: str, domain: Any, cells: Indices) -> sparse.csr_array:
    """The map from a block's numbers on all ranks to its mean in each of these cells."""
    space, count = block.space, len(cells)
    if getattr(space, "mesh", None) and space.mesh.domain is not domain:
        raise InputError("the survey's function space must lie on the unknowns' mesh.")
    if isinstance(space, FieldSpace):
        return owned_rows(space.cell_means)[cells]
    if not space.positive:
        raise InputError(f"{block.name} multiplies a term, so give it positive=True.")
    names = number_names(block.name, space)
    zones = np.full(count, names.index(name)) if name in names else space.zones[1][cells]
    return sparse.csr_array((np.ones(count), (np.arange(count), zones)), (count, space.unknowns))
