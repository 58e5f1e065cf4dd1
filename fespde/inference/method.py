"""What `infer` needs from a method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ..errors import InputError
from ..linalg.parallel import Array
from .posterior import Check
from .run import Run
from .target import Point, Target


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """`deviations` are samples less the mean; `std_error` is the std's relative standard error."""

    std: Array
    prior_std: Array
    deviations: Array
    description: str
    std_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """`point` is at the mean, under the values that were learned; `intervals` are theirs."""

    point: Point
    error_bars: ErrorBars
    converged: bool
    intervals: Mapping[str, Sequence[float]] = field(default_factory=dict)
    checks: Sequence[Check] = ()


class Method(Protocol):
    """A frozen dataclass of settings."""

    def fit(self, target: Target, run: Run) -> Outcome: ...


def require_at_least(method: object, **least: float) -> None:
    for name, bound in least.items():
        if (value := getattr(method, name)) is not None and not value >= bound:
            raise InputError(f"{name} must be at least {bound}, not {value}.")
