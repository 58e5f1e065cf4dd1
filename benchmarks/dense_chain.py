"""A reference sampler that shares no code with fespde's methods: HMC with a dense Gaussian part."""

import numpy as np
from arviz_stats.base import array_stats


def dense_chain(prior, model, mode, covariance, chains=2, draws=900, warmup=100, steps=40):
    """The mean and std at each node, the worst R-hat and the least effective sample size."""
    (observations,), rng = model.observations, np.random.default_rng(0)
    Q, root = prior.precision(np.eye(len(mode))), np.linalg.cholesky(covariance)

    def excess(u):
        """The cost less that of the Gaussian, and its gradient, at mode + root u."""
        x = mode + root @ u
        prediction, pull = model.predict(x), Q @ (x - prior.mean)
        r = (prediction.values - observations.values) / observations.noise
        gradient = pull + prediction.adjoint(r[:, None] / observations.noise)[:, 0]
        return (r @ r + (x - prior.mean) @ pull - u @ u) / 2, root.T @ gradient - u

    samples = np.empty((chains, draws, len(mode)))
    for chain in samples:
        u, size = np.zeros(len(mode)), 0.02
        cost, slope = excess(u)
        for i in range(-warmup, draws):
            v, h = rng.normal(size=len(u)), size * rng.uniform(0.7, 1.3)
            energy, new, new_slope = cost + (u @ u + v @ v) / 2, u, slope
            for _ in range(steps):
                v = v - h / 2 * new_slope
                new, v = new * np.cos(h) + v * np.sin(h), v * np.cos(h) - new * np.sin(h)
                new_cost, new_slope = excess(new)
                v = v - h / 2 * new_slope
                gain = energy - new_cost - (new @ new + v @ v) / 2
                if gain < -1000:
                    break
            chance = np.exp(min(0.0, gain))
            if rng.random() < chance:
                u, cost, slope = new, new_cost, new_slope
            if i < 0:
                size = min(size * np.exp(0.2 * (chance - 0.75)), 2 / steps)
            else:
                chain[i] = mode + root @ u
    axes = {"chain_axis": 0, "draw_axis": 1}
    r_hat, ess = array_stats.rhat(samples, **axes), array_stats.ess(samples, **axes)
    return samples.mean(axis=(0, 1)), samples.std(axis=(0, 1)), r_hat.max(), ess.min()
