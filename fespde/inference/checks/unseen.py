"""Changes to the unknowns that the measurements cannot see."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from ...fem.unknowns import Block, Scalars, blocks_of, weights_of
from ...linalg.parallel import Array, scale_rows, total
from ..core.summary import Check
from ..core.target import Point, Target
from ..learning.guess import blind_to_constant, centred

# A direction is unseen if the data respond this much less to it than to the prior's draws.
FAINT = 0.15


@runtime_checkable
class KnowsBlindSpots(Protocol):
    """A model whose physics suggests what its sensors may miss. The Jacobian has the last word."""

    def blind_spots(self, field: Array) -> Iterable[tuple[str, Array, str]]:
        """Families of changes to `field`: a name, a batch that spans some, and what would help."""


def unseen_checks(point: Point, draws: Array) -> list[Check]:
    """`draws` are a few zero-mean draws from the prior, which serve as the yardstick."""
    space, model = point.target.prior.space, point.target.evaluator.model
    fields = [block for block in blocks_of(space) if block.is_field]
    checks = [_level(point, block, draws) for block in fields]
    families = model.blind_spots(point.field) if isinstance(model, KnowsBlindSpots) else ()
    for name, changes, mend in families:
        touched = [b for b in fields if total(space.comm, np.abs(changes[b.rows]).sum())]
        shapes = np.sum([centred(block, draws)[0] for block in touched or fields], axis=0)
        checks.append(_family(point, shapes, name, changes, mend))
    return checks


def named(check: str, block: Block) -> str:
    """A check's name, where several unknowns each have one."""
    return f"{check} of {block.name}" if block.name else check


def _level(point: Point, block: Block, draws: Array) -> Check:
    target, title, field = point.target, named("overall level", block), block.name or "the field"
    held = any(each.name == block.name for each in target.held)
    if not held and not blind_to_constant(point, block, draws):
        return Check(title, True, f"The data respond to {field}'s overall level.")
    blind = f"The data cannot see a constant added to {field}"
    level = float(block.average(target.prior.mean))
    levels = [name for name, each in target.prior.learned.items() if each.role == "level"]
    mend = "Measure the field itself somewhere, or a quantity that depends on its level"
    if held:
        message = (
            f"{blind}, and the prior leaves it free. So the field's spatial mean was held at the"
            f" prior's, {level:.4g}, and the std is on that condition. {mend}."
        )
    elif any(not block.name or name.startswith(f"{block.name}.") for name in levels):
        message = (
            f"{blind}, so they cannot tell the prior's mean, and the field's level of about"
            f" {level:.2g} is arbitrary. {mend}; or give the prior a `mean`."
        )
    else:
        message = f"{blind}. Its overall level comes from the prior, and the std allows for that."
        return Check(title, True, message)
    return Check(title, False, message)


def separation_checks(target: Target) -> list[Check]:
    """Whether the data can tell the scalars from the learned means, which have no error bars."""
    prior, space = target.prior, target.prior.space
    scalars = [block for block in blocks_of(space) if isinstance(block.space, Scalars)]
    if not scalars or not (names := [k for k, h in prior.learned.items() if h.role == "level"]):
        return []
    levels = {name: prior.learned[name].indicator(space) for name in names}
    columns = levels | {block.name: block.only(np.ones((len(prior.mean), 1))) for block in scalars}
    point = replace(target, accuracy=1e-6).at(prior.mean)
    responses = point.tangent(np.hstack(list(columns.values())))
    sizes = np.linalg.norm(responses, axis=0)
    seen, responses = np.array(list(columns))[sizes > 0], responses[:, sizes > 0] / sizes[sizes > 0]
    squares, combinations = np.linalg.eigh(responses.T @ responses)
    tied = seen[np.abs(combinations[:, squares < 1e-6]).max(axis=1, initial=0) > 0.1].tolist()
    if not levels.keys() & tied or levels.keys() >= set(tied):
        return []
    message = (
        f"The data cannot tell {' from '.join(tied)}: they see only a combination. So each rests on"
        " a guess, and its interval is too narrow. Give the field a `mean`, or fix a scalar."
    )
    return [Check("separation", False, message)]


def _family(point: Point, shapes: Array, name: str, fields: Array, mend: str) -> Check:
    """Fail if half of the span is unseen. Boundary conditions may pin a few of its members."""
    space = point.target.prior.space
    sizes, axes = np.linalg.eigh(space.layout.gram(fields, scale_rows(weights_of(space), fields)))
    kept = sizes > 1e-10 * sizes.max()
    basis = fields @ (axes[:, kept] * sizes[kept] ** -0.5)
    responses, count = point.tangent(np.hstack([basis, shapes])), basis.shape[1]
    seen = np.zeros((count, count))
    for part in point.target.likelihood.parts:
        own, usual = responses[part, :count], np.sum(responses[part, count:] ** 2) / shapes.shape[1]
        seen += own.T @ own / (usual or 1.0)
    unseen = int(np.sum(np.linalg.eigvalsh(seen) < FAINT**2))
    if not unseen or 2 * unseen < count:
        return Check(name, True, f"The data can see {name} added to the field.", unseen)
    message = (
        f"The data cannot see {name} added to the field ({unseen} of the {count} that were tried)."
        f" That part of the result comes from the prior alone. {mend}"
    )
    return Check(name, False, message, unseen)
