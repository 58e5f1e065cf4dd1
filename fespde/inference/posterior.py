"""What every method returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..fem.probe import Probe
from ..fem.space import FieldSpace
from ..linalg.parallel import Array
from ..models.observations import Observations


@dataclass(frozen=True)
class Estimate:
    """A learned or derived number, with its 95% interval where there is one."""

    value: float
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Check:
    """One test of how far to trust a result, and its outcome in plain words."""

    name: str
    passed: bool
    message: str
    value: float | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A set of measurements beside the model's values at the mean, all of one shape."""

    observations: Observations
    predicted: Array
    noise: Array


@dataclass(frozen=True)
class Summary:
    """How a run went.

    error_bars: where the std comes from, in plain words.
    std_error: the relative standard error of the std; 0 where it is exact.
    gradient_evaluations: pairs of a forward (or tangent) and an adjoint solve.
    seconds: wall time of at least "setup", "gradients" and "total".
    """

    method: str
    converged: bool
    iterations: int
    unknowns: int
    gradient_evaluations: int
    failed_solves: int
    error_bars: str
    std_error: float
    seconds: Mapping[str, float]
    learned: Mapping[str, Estimate] = field(default_factory=dict)
    checks: Sequence[Check] = ()

    @property
    def warnings(self) -> list[str]:
        return [check.message for check in self.checks if not check.passed]

    def __str__(self) -> str:
        lines = [
            f"{'Converged' if self.converged else 'Did not converge'} in {self.iterations:,}"
            f" iterations, {self.gradient_evaluations:,} gradient evaluations and"
            f" {self.seconds['total']:.1f} s."
        ]
        for name, estimate in self.learned.items():
            within = (
                " (95%: {:.4g} to {:.4g})".format(*estimate.interval) if estimate.interval else ""
            )
            lines.append(f"Learned {name} = {estimate.value:.4g}{within}")
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The unknown field given the data.

    `mean`, `std` and `prior_std` are fields, and `samples` is a batch of them. The method "map"
    gives no error bars: its std is NaN and it has no samples. `history` has a row an iteration.
    """

    space: FieldSpace
    mean: Array
    std: Array
    prior_std: Array
    samples: Array
    fits: Sequence[Fit]
    summary: Summary
    history: Sequence[Mapping[str, Any]]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and std of the field at any points in the mesh, on every rank."""
        probe = Probe(self.space.function_space, points)
        mean = probe.evaluate(self.mean)
        if self.samples.shape[1] < 2:
            return mean, np.full_like(mean, np.nan)
        # The samples know how the nodes of a cell vary together; the nodal std corrects their scale.
        spread = self.samples.std(axis=1)
        correction = np.divide(self.std, spread, out=np.ones_like(spread), where=spread > 0)
        return mean, probe.evaluate(self.samples).std(axis=1) * probe.evaluate(correction)
