"""What `infer` needs from a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np

from ...errors import InputError, unknown_name
from ...linalg.parallel import Array
from ...models.likelihood import Likelihood
from ...models.protocol import Model
from ...priors.base.non_gaussian import AnyPrior
from ...priors.spde.kriging import Kriging
from .evaluator import Evaluator
from .run import Run
from .summary import Check, Estimate
from .target import Point, Target


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """`deviations` are samples less the mean; `std_error` is the std's relative standard error."""

    std: Array
    prior_std: Array
    deviations: Array
    description: str
    std_error: float = 0.0

    @classmethod
    def none(cls, size: int) -> "ErrorBars":
        unknown = np.full(size, np.nan)
        return cls(unknown, unknown, np.empty((size, 0)), "none: the mode alone")


@dataclass(frozen=True, eq=False)
class Outcome:
    """`point` is at the mean, under the values that were learned; `intervals` are theirs.

    `fields` are the posterior means of a prior's other fields, such as a local range.
    `kriging` gives the field between the nodes, where it was found without the mesh.
    `held_out` is each reading's error, and its std, when it is predicted from all the others.
    `numbers` are those that the prior's latent vector holds, such as a phase's value.
    """

    point: Point
    error_bars: ErrorBars
    converged: bool
    intervals: Mapping[str, Sequence[float]] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    fields: Mapping[str, Array] = field(default_factory=dict)
    kriging: Kriging | None = None
    held_out: Array | None = None
    numbers: Mapping[str, Estimate] = field(default_factory=dict)


class Task(NamedTuple):
    """A method that is ready to run on `target`, whose unknown may be a latent vector."""

    target: Target
    fit: Callable[[], Outcome]


class Method(ABC):
    """A frozen dataclass of settings. If one is `chains`, the samples come chain after chain."""

    @classmethod
    def refusal(cls, prior: AnyPrior, model: Model) -> str:
        """What the method needs and this pair lacks, or "" if it suits them."""
        return ""

    @abstractmethod
    def prepare(
        self, prior: AnyPrior, likelihood: Likelihood, evaluator: Evaluator, run: Run
    ) -> Task:
        """Make the first guesses, which are the same when a run is resumed."""


def kind_of(prior: AnyPrior) -> str:
    """The name of its public class."""
    return next(kind.__name__ for kind in type(prior).__mro__ if kind.__name__[0] != "_")


def require_valid(method: object, **least: float) -> None:
    """Each setting is one of the words that its type lists, or no less than its bound."""
    for name, hint in get_type_hints(type(method)).items():
        lists = [get_args(each) for each in (hint, *get_args(hint)) if get_origin(each) is Literal]
        value = getattr(method, name)
        if lists and value not in (*lists[0], getattr(type(method), name)):
            raise InputError(unknown_name(name, value, lists[0]))
    for name, bound in least.items():
        if (value := getattr(method, name)) is not None and not value >= bound:
            raise InputError(f"{name} must be at least {bound}, not {value}.")
