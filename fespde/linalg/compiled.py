"""The one way in which loops over unknowns are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with numba and cache on disk. Sums may be reordered; NaN keeps its meaning."""
    flags = {"reassoc", "contract", "arcp", "nsz"}
    return cast(F, numba.njit(function, cache=True, fastmath=flags, error_model="numpy"))
