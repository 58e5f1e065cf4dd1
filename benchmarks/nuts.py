"""NUTS against dense algebra: 30 measurements of a Matérn field on 441 nodes. For one rank."""

import numpy as np

import fespde
from fespde.solvers import Direct

NOISE = 0.05

space, rng = fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], 20)), np.random.default_rng(0)
prior, points = fespde.Matern(space, 0.3, 1.0, mean=0.0), rng.random((30, 2))
P = fespde.Probe(space.function_space, points).matrix.toarray()
values = rng.normal(P @ prior.sample(rng, 1)[:, 0], NOISE)
covariance = np.linalg.inv(prior.precision(np.eye(space.unknowns)) + P.T @ P / NOISE**2)
mean, std = covariance @ P.T @ values / NOISE**2, np.sqrt(np.diag(covariance))

model = Direct(space, [fespde.Observations(points, values, noise=NOISE)])
posterior = fespde.infer(prior, model, fespde.MCMC(sampler="nuts", ess=1000))
checks = {check.name: check.value for check in posterior.summary.checks}
print(posterior.summary)
print(f"ESS {checks['ess']:.0f}, R-hat {checks['r_hat']:.3f},", posterior.summary.error_bars)
print(f"Divergent: {checks.get('divergences', 0):.1%}")
for name, errors, expected in [
    ("mean, in stds", (posterior.mean - mean) / std, checks["ess"] ** -0.5),
    ("std, relative", posterior.std / std - 1, posterior.summary.std_error),
]:
    print(
        f"Error of the {name}: rms {np.sqrt(np.mean(errors**2)):.3f}, average {errors.mean():.4f},"
        f" largest {np.abs(errors).max():.3f}; Monte Carlo error {expected:.3f}"
    )
