"""The three samplers of layered priors against importance sampling, on a tiny problem.

A deep prior on 13 nodes sees a jump through 8 measurements. The reference weighs draws of the
hidden layer by their marginal likelihood, in dense algebra. With a huge noise, it is the prior.
"""

import argparse

import numpy as np

import fespde
from fespde.solvers import Direct

SAMPLERS = "marginal", "determinant-free", "gibbs"


def importance_sampling(prior, model, noise, count):
    """The field's mean and std, the local range's mean and std, and the effective sample size."""
    identity, data = np.eye(prior.space.unknowns), model.observations[0].values
    J, logs, moments = model.matrix.toarray(), [], []
    for hidden in prior.hidden.sample(np.random.default_rng(1), count).T:
        top = prior.given(hidden.copy())
        C = top.covariance(identity)
        S = J @ C @ J.T + noise**2 * np.eye(len(J))
        gain, ranges = np.linalg.solve(S, J @ C).T, top.fields["range"]
        mean = gain @ data
        logs.append(-(data @ np.linalg.solve(S, data) + np.linalg.slogdet(S)[1]) / 2)
        moments.append([[mean, ranges], [mean**2 + np.diag(C - gain @ J @ C), ranges**2]])
    weights = np.exp(logs - np.max(logs))
    means, squares = np.average(moments, axis=0, weights=weights)
    return means, np.sqrt(squares - means**2), weights.sum() ** 2 / np.sum(weights**2)


def rms(values):
    return np.sqrt(np.mean(values**2))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--iterations", type=int, default=20, help="of 100 steps of each chain")
parser.add_argument("--draws", type=int, default=4000, help="of importance sampling")
parser.add_argument("--noise", type=float, nargs="+", default=[0.1, 1e6])
options = parser.parse_args()
space, t = fespde.FieldSpace(fespde.interval([0, 1], 12)), np.linspace(0.05, 0.95, 8)
values = {"range": 0.8, "std": 1.0, "mean": 0.0, "hidden_range": 0.5, "contrast": 1.5}
prior = fespde.Deep(space, smoothness=1.0, shortest=0.1, **values)
print("Rms distances from the reference, in its stds, and the std over the reference's")
for noise in options.noise:
    data = fespde.Observations(t[:, None], np.sign(t - 0.5), "field", noise)
    model = Direct(space, [data])
    means, stds, size = importance_sampling(prior, model, noise, options.draws)
    print(f"noise {noise:g}: importance sampling is worth {size:.0f} samples")
    for sampler in SAMPLERS:
        length = {"warmup": 2, "max_iterations": options.iterations, "ess": 1e9}
        result = fespde.infer(prior, model, fespde.LayerMCMC(sampler=sampler, **length))
        field, ranges = ([result.mean, result.fields["range"]] - means) / stds
        ratio, mixing = result.std / stds[0], {c.name: c.value for c in result.summary.checks}
        print(
            f"  {sampler:17} field {rms(field):.3f}, local range {rms(ranges):.3f}, std"
            f" {ratio.min():.2f} to {ratio.max():.2f}; R-hat {mixing['r_hat']:.3f},"
            f" ESS {mixing['ess']:.0f}",
            flush=True,
        )
