"""Changes to the field that the measurements cannot see."""

from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import numpy as np

from ...linalg.parallel import Array, scale_rows
from ..core.posterior import Check
from ..core.target import Point
from ..learning.guess import blind_to_constant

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
    shapes = draws - space.average(draws)
    shapes /= np.sqrt(space.average(shapes**2).mean())
    checks = [_level(point, shapes)]
    families = model.blind_spots(point.field) if isinstance(model, KnowsBlindSpots) else ()
    return checks + [_family(point, shapes, *family) for family in families]


def _level(point: Point, shapes: Array) -> Check:
    target = point.target
    if not target.held and not blind_to_constant(point, shapes):
        return Check("overall level", True, "The data respond to the field's overall level.")
    blind = "The data cannot see a constant added to the field"
    level = float(target.prior.space.average(target.prior.mean))
    mend = "Measure the field itself somewhere, or a quantity that depends on its level"
    if target.held:
        message = (
            f"{blind}, and the prior leaves it free. So the field's spatial mean was held at the"
            f" prior's, {level:.4g}, and the std is on that condition. {mend}."
        )
    elif any(each.role == "level" for each in target.prior.learned.values()):
        message = (
            f"{blind}, so they cannot tell the prior's mean, and the field's level of about"
            f" {level:.2g} is arbitrary. {mend}; or give the prior a `mean`."
        )
    else:
        message = f"{blind}. Its overall level comes from the prior, and the std allows for that."
        return Check("overall level", True, message)
    return Check("overall level", False, message)


def _family(point: Point, shapes: Array, name: str, fields: Array, mend: str) -> Check:
    """Fail if half of the span is unseen. Boundary conditions may pin a few of its members."""
    space = point.target.prior.space
    sizes, axes = np.linalg.eigh(space.layout.gram(fields, scale_rows(space.lumped_mass, fields)))
    kept = sizes > 1e-10 * sizes.max()
    basis = fields @ (axes[:, kept] * np.sqrt(space.volume / sizes[kept]))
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
