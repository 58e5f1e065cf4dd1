"""Formulas in x, y and z, as a problem file gives them."""

import ast
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..linalg.parallel import Array

_FUNCTIONS = "sqrt exp log log10 sin cos tan tanh arctan2 hypot degrees abs minimum maximum where"
_SYNTAX = (
    ast.Expression | ast.BinOp | ast.UnaryOp | ast.Compare | ast.Call | ast.Name | ast.Constant
) | (ast.operator | ast.unaryop | ast.cmpop | ast.Load)


def evaluated(text: str, points: Array) -> Any:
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
