"""The posterior density of a deep prior's hidden layers and learned values, with its gradient."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SolveError
from ..linalg.parallel import Array, total
from ..priors.deep import Deep, Hidden
from ..priors.latent import LatentSpace
from .marginal_fits import Fit, Linearised, sensitivity
from .target import Point, Target

# The std of the weak normal hyperprior about a first guess: of a logarithm, or of the mean in stds.
VAGUE = 3.0


@dataclass(frozen=True, eq=False)
class Trial:
    """The negative log density at a position, and its gradient.

    Where the determinant is out of reach, `cost` lacks it, and `lacking` is that part's gradient.
    """

    position: Array
    hidden: Hidden
    point: Point
    fit: Fit
    cost: float
    gradient: Array
    lacking: Array

    def rise_to(self, other: "Trial") -> float:
        """The change of the whole cost, with the trapezoidal rule for what `cost` lacks."""
        slope, step = (self.lacking + other.lacking) / 2, other.position - self.position
        return float(other.cost - self.cost + self.point.target.layout.dot(slope, step))


class Density:
    """A position has a row a node, flattened: the hidden layers' noise, then the learned values.

    Each value fills a column with a constant, so that one inner product serves for all.
    """

    def __init__(self, prior: Deep, target: Target) -> None:
        self.prior, self.target, self.layers = prior, target, prior.hidden_layers
        self.guesses: Mapping[str, float] = target.learned
        self._shape = prior.space.layout.size, self.layers + len(self.guesses)
        self.space = LatentSpace.of_layers(prior.space, self._shape[1])
        self._std = prior.given(prior.hidden.mean).std

        # Rough curvatures. Each value is scaled to be as stiff as the hidden layers' noise.
        data, sets = len(target.likelihood.data), target.likelihood.unknown_noise
        stiffness = {"std": data / 2} | {name: 2 * (s.stop - s.start) for name, s in sets.items()}
        ratios = [(1 + stiffness.get(name, 10)) / (1 + data / 50) for name in self.guesses]
        self._scales = np.sqrt(prior.space.unknowns * np.array(ratios))

    def split(self, position: Array) -> tuple[Array, Array]:
        """The noise, a column a layer, and how far each learned value is from its first guess."""
        noise, values = np.hsplit(position.reshape(self._shape), [self.layers])
        return noise, total(self.space.comm, values.sum(axis=0)) / self._scales

    def at(self, position: Array, model: Linearised, start: Array | None = None) -> Trial:
        """`start` is the `fields` of a fit nearby."""
        noise, theta = self.split(position)
        values = {
            name: float(guess + self._std * t if name == "mean" else guess * np.exp(t))
            for (name, guess), t in zip(self.guesses.items(), theta, strict=True)
        }
        hidden = self.prior.updated(values).unfold(noise.ravel())
        likelihood, layout = self.target.likelihood.updated(values), self.target.layout
        point = model.point.under(replace(self.target, prior=hidden.top, likelihood=likelihood))
        fit = model.fit(point, start)
        roughness = layout.dot(fit.noise, fit.noise)[0]
        squares = fit.residual @ fit.residual + roughness + layout.dot(noise, noise).sum()
        cost = (squares + theta @ theta / VAGUE**2) / 2

        # Derivatives come in pairs: of that cost, and of the determinant and the noise's logarithm.
        slopes = {"std": (-roughness, fit.resolved)}
        if "mean" in values:
            level = hidden.top.layer.whiten(np.full((layout.size, 1), self._std / hidden.top.std))
            slopes["mean"] = -layout.dot(level, fit.noise)[0], 0.0
        for name, part in likelihood.unknown_noise.items():
            slopes[name] = -np.sum(fit.residual[part] ** 2), fit.squares[part].sum()
        on_theta = np.reshape([slopes[name] for name in values], (-1, 2))
        on_theta[:, 0] += theta / VAGUE**2
        on_theta = np.tile(on_theta / self._scales[:, None], (layout.size, 1, 1))
        on_log_kappa2 = np.column_stack([-sensitivity(hidden.top.layer, fit.noise), fit.slope])
        on_noise = hidden.adjoint(on_log_kappa2)
        on_noise[..., 0] += noise
        known, lacking = np.hstack([on_noise, on_theta]).reshape(-1, 2).T
        gradient = known + lacking

        if fit.log_determinant is not None:
            cost += fit.log_determinant / 2 + np.log(likelihood.noise).sum()
            lacking = np.zeros_like(lacking)
        if not np.isfinite(cost + layout.dot(gradient, gradient)):
            raise SolveError("the marginal likelihood is not finite")
        return Trial(position, hidden, point, fit, float(cost), gradient, lacking)
