"""What every method returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ...errors import InputError
from ...fem.probe import Probe
from ...fem.space import FieldSpace
from ...linalg.parallel import Array
from ...models.observations import Observations

_FIELDS = ("mean", "std", "prior_std", "samples")


@dataclass(frozen=True)
class Estimate:
    """A learned or derived number, with its interval (95% unless asked otherwise), if any."""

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
    gaussian: whether the mean and std tell the whole of each node's posterior. If not, samples do.
    chains: how many Markov chains the samples come from, one after another; 0 if from none.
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
    gaussian: bool = True
    chains: int = 0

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
    `fields` holds the means of what else the prior infers, such as a local range.
    """

    space: FieldSpace
    mean: Array
    std: Array
    prior_std: Array
    samples: Array
    fits: Sequence[Fit]
    summary: Summary
    history: Sequence[Mapping[str, Any]]
    fields: Mapping[str, Array] = field(default_factory=dict)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and std of the field at any points in the mesh, on every rank."""
        probe = Probe(self.space.function_space, points)
        mean = probe.evaluate(self.mean)
        if self.samples.shape[1] < 2:
            return mean, np.full_like(mean, np.nan)
        # The samples know how a cell's nodes vary together; the nodal std corrects their scale.
        spread = self.samples.std(axis=1)
        correction = np.divide(self.std, spread, out=np.ones_like(spread), where=spread > 0)
        return mean, probe.evaluate(self.samples).std(axis=1) * probe.evaluate(correction)

    def exceedance(
        self, threshold: float, *, below: bool = False, points: Array | None = None
    ) -> Array:
        """The probability that the field is above `threshold`, or `below` it.

        It is a field, or with `points` a number for each of them on every rank.
        """
        self._require_samples()
        if not np.isfinite(threshold).all():
            raise InputError(f"the threshold must be a finite number, not {threshold}.")
        sign = -1 if below else 1
        if not self.summary.gaussian:
            values = self.samples if points is None else self.samples_at(points)
            return np.asarray(np.mean(sign * (values.T - threshold) > 0, axis=0))
        mean, std = (self.mean, self.std) if points is None else self.predict(points)
        return np.asarray(ndtr(sign * (mean - threshold) / np.maximum(std, 1e-150)))

    def hpd(self, level: float = 0.95, *, points: Array | None = None) -> tuple[Array, Array]:
        """The ends of the shortest interval that holds the field's value with this probability.

        They are fields, or with `points` numbers for each of them on every rank.
        """
        self._require_level(level, from_samples=not self.summary.gaussian)
        if self.summary.gaussian:
            mean, std = (self.mean, self.std) if points is None else self.predict(points)
            width = ndtri((1 + level) / 2) * std
            return mean - width, mean + width
        values = np.sort(self.samples if points is None else self.samples_at(points), axis=1)
        # n samples leave n + 1 gaps, and a new one is as likely to fall in each.
        count = values.shape[1]
        gaps = min(math.ceil(level * (count + 1)), count - 1)
        rows, first = np.arange(len(values)), (values[:, gaps:] - values[:, :-gaps]).argmin(axis=1)
        return values[rows, first], values[rows, first + gaps]

    def samples_at(self, points: Array) -> Array:
        """The samples' values, with a row a point and a column a sample, on every rank."""
        self._require_samples()
        return Probe(self.space.function_space, points).evaluate(self.samples)

    def estimate(self, quantity: Callable[[Array], float], level: float = 0.95) -> Estimate:
        """The median of a function of the field over the samples, and its central interval.

        Every rank calls `quantity` with its part of the field, and must get the same number.
        """
        self._require_level(level)
        values = [quantity(x.copy()) for x in self.samples.T]
        numbers = all(np.ndim(v) == 0 and v is not None and np.isfinite(v) for v in values)
        if not all(self.space.comm.allgather(numbers)):
            raise InputError("the quantity must be one finite number for every sample.")
        everyone = np.array(self.space.comm.allgather(values), dtype=float)
        if np.abs(everyone - everyone[0]).max() > 1e-9 * np.abs(everyone).max():
            raise InputError(
                "the quantity differs between ranks, each of which sees only its part of the field."
                " Combine the parts, as space.average does."
            )
        # With these positions a new sample falls inside with exactly the stated probability.
        shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
        low, median, high = np.quantile(everyone[0], shares, method="weibull").tolist()
        return Estimate(median, (low, high))

    def to_numpy(self) -> dict[str, Array]:
        """Whole arrays on every rank, with a row a node, in the same order on any partition."""
        layout = self.space.layout
        order = np.argsort(layout.gather(self.space.numbering))
        own = {"points": self.space.points} | {name: getattr(self, name) for name in _FIELDS}
        return {name: layout.gather(rows)[order] for name, rows in {**self.fields, **own}.items()}

    def to_arviz(self) -> Any:
        """The samples as ArviZ's DataTree, on every rank, with Markov chains kept apart.

        Its "posterior" holds "field" over (chain, draw, node), with nodes in `to_numpy`'s order.
        """
        self._require_samples()
        try:
            from arviz_base import from_dict
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Run: pip install arviz-base") from None
        whole = self.to_numpy()
        chains = np.array_split(whole["samples"].T, self.summary.chains or 1)
        draws = np.stack([chain[: len(chains[-1])] for chain in chains])
        tree = from_dict({"posterior": {"field": draws}}, dims={"field": ["node"]})
        places = {axis: ("node", x) for axis, x in zip("xyz", whole["points"].T, strict=False)}
        tree["posterior"] = tree["posterior"].to_dataset().assign_coords(places)
        return tree

    def on(self, space: FieldSpace) -> "Posterior":
        """The same posterior on another copy of its space, such as a model's after `load`."""
        if space is self.space:
            return self
        old = self.space.layout
        refusal = InputError("the result is on another mesh or degree. Use the run's own.")
        if (space.unknowns, space.mesh.dimension) != (old.global_size, self.space.mesh.dimension):
            raise refusal
        tree = KDTree(old.gather(self.space.points))
        distances, nearest = tree.query(space.points, 2)
        slack = 1e-9 * np.ptp(space.mesh.bounds, axis=1).max()
        if any(space.comm.allgather(np.any(distances[:, 0] > slack))):
            raise refusal
        if any(space.comm.allgather(np.any(distances[:, 1] <= slack))):
            raise InputError("nodes coincide along a slit, so they cannot be matched by position.")
        rows = nearest[:, 0]
        moved = {name: old.gather(getattr(self, name))[rows] for name in _FIELDS[:-1]}
        samples = np.empty((len(rows), self.samples.shape[1]))
        for j, sample in enumerate(self.samples.T):  # one at a time, to spare memory
            samples[:, j] = old.gather(sample)[rows]
        fields = {name: old.gather(x)[rows] for name, x in self.fields.items()}
        return replace(self, space=space, samples=samples, fields=fields, **moved)

    def _require_level(self, level: float, from_samples: bool = True) -> None:
        self._require_samples()
        count = self.samples.shape[1]
        if not 0 < level < 1:
            raise InputError(f"the level is a probability between 0 and 1, not {level:g}.")
        if from_samples and (needed := round(2 / (1 - level)) - 1) > count:
            raise InputError(
                f"an interval of {100 * level:g}% needs {needed:,} samples, but the result holds"
                f" {count}. Lower the level, or run with more `samples`."
            )

    def _require_samples(self) -> None:
        if self.samples.shape[1] < 2:
            raise InputError(
                f'the method "{self.summary.method}" gives no error bars or samples.'
                ' Run again with another, such as "laplace".'
            )
