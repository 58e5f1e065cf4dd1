"""A prior's values as the user gives them: numbers, or fields in any of several forms."""

import ast
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from ufl.core.expr import Expr

from ...errors import InputError, unknown_name
from ...fem.space import FieldSpace
from ...linalg.parallel import Array, total

# A number, a formula in x, y and z, values at the nodes, a function of points, or UFL.
Given: TypeAlias = float | str | Array | Callable[[Array], Any] | Expr

_FUNCTIONS = "sqrt exp log log10 sin cos tan tanh arctan2 hypot degrees abs minimum maximum where"
_SYNTAX = (
    ast.Expression | ast.BinOp | ast.UnaryOp | ast.Compare | ast.Call | ast.Name | ast.Constant
) | (ast.operator | ast.unaryop | ast.cmpop | ast.Load)


def as_field(space: FieldSpace, name: str, given: Given, positive: bool = False) -> float | Array:
    """A number as it is, and anything else at the nodes."""
    problem, values = "", np.zeros(0)
    try:
        if isinstance(given, str):
            given = _formula(given, space.points)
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


def _formula(text: str, points: Array) -> Any:
    """Arithmetic, comparisons and a few functions. Nothing else in a problem file is run."""
    names = dict(zip("xyz", points.T, strict=False)) | {"pi": np.pi}
    names |= {name: getattr(np, name) for name in _FUNCTIONS.split()}
    advice = f'"{text}" is no formula such as "0.2 + 0.1 * x" or "(x > 0) & (y < 1)".'
    try:
        tree = ast.parse(text.strip().replace("^", "**"), mode="eval")
        for node in ast.walk(tree):
            if not isinstance(node, _SYNTAX):
                raise InputError(advice)
            if isinstance(node, ast.Name) and node.id not in names:
                raise InputError(f'in "{text}", {unknown_name("name", node.id, names)}')
            if isinstance(node, ast.Constant):
                node.value = float(node.value)  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            names = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in names.items()}
            return np.array(eval(compile(tree, "", "eval"), {"__builtins__": {}}, names), float)
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError, ArithmeticError):
        raise InputError(advice) from None
