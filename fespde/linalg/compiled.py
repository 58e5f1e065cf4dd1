"""The one way in which loops over unknowns are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compiler(*liberties: str) -> Callable[[F], F]:
    compiler = numba.njit(cache=True, fastmath=set(liberties), error_model="numpy")
    return cast(Callable[[F], F], compiler)


def kernel(function: F) -> F:
    """Compile with numba and cache on disk. Sums keep their order: SIMD gathers are slower."""
    return _compiler("contract")(function)


def dense_kernel(function: F) -> F:
    """The same for loops over contiguous numbers, whose sums may be reordered to vectorise."""
    return _compiler("contract", "reassoc", "arcp", "nsz")(function)
