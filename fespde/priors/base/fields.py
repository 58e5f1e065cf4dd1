"""A prior's values as the user gives them: numbers, or fields in any of several forms."""

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.space import FieldSpace
from ...linalg.parallel import Array, total

# A number, a formula in x, y and z, values at the nodes, a function of points, or UFL.
Given: TypeAlias = float | str | Array | Callable[[Array], Any] | Expr


def as_field(space: FieldSpace, name: str, given: Given, positive: bool = False) -> float | Array:
    """A number as it is, and anything else at the nodes."""
    problem, values = "", np.zeros(0)
    try:
        constant = isinstance(given, Real) or getattr(given, "shape", None) == ()
        values = np.array(given, dtype=float) if constant else space.interpolate(given)
        if len(bad := values[~(np.isfinite(values) & ((values > 0) | (not positive)))]):
            kind = "positive" if positive else "finite"
            problem = f"must be {kind}{' everywhere' * values.ndim}, not {bad[0]:g}."
    except InputError as error:
        problem = f"cannot be read: {error}"
    except (TypeError, ValueError) as error:
        problem = f"must be a number, or give one for each node of the field's space ({error})."
    if problem := next(filter(None, space.comm.allgather(problem)), ""):
        raise InputError(f"the prior's {name} {problem}")
    return values if values.ndim else float(values)


def typical(space: FieldSpace, values: float | Array) -> float:
    return float(
        space.average(values) if isinstance(values, np.ndarray) and values.ndim else values
    )


def count(space: FieldSpace, mask: Any) -> int:
    return int(total(space.comm, int(np.count_nonzero(mask))))
