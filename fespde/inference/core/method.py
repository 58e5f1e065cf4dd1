"""What `infer` needs from a method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from ...errors import InputError
from ...linalg.parallel import Array
from ...priors.base.non_gaussian import Layered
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
    """`point` is at the mean, under the values that were learned; `intervals` are theirs.

    `fields` are the posterior means of a prior's other fields, such as a local range.
    """

    point: Point
    error_bars: ErrorBars
    converged: bool
    intervals: Mapping[str, Sequence[float]] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    fields: Mapping[str, Array] = field(default_factory=dict)


class Method(Protocol):
    """A frozen dataclass of settings. If one is `chains`, the samples come chain after chain."""

    def fit(self, target: Target, run: Run) -> Outcome: ...


@runtime_checkable
class LayerMethod(Protocol):
    """A method for layered priors. Its target's prior is the top layer, with the hidden at zero."""

    def fit_layers(self, prior: Layered, target: Target, run: Run) -> Outcome: ...


def require_at_least(method: object, **least: float) -> None:
    for name, bound in least.items():
        if (value := getattr(method, name)) is not None and not value >= bound:
            raise InputError(f"{name} must be at least {bound}, not {value}.")
