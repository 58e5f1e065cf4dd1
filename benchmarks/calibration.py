"""Are the error bars right? Each case compares them with something independent. One rank."""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from dense_chain import dense_chain
from scipy.spatial.distance import cdist
from scipy.special import k1

import fespde
from fespde.solvers import Darcy, Direct

ROOT = Path(__file__).parent.parent
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "demos")]

import shell_problem  # noqa: E402
from problems import dense_posterior, measured, rms, unit_space  # noqa: E402


def compare(label, posterior, mean, std, bound):
    ratio = posterior.std / std
    print(
        f"{label}: std ratio median {np.median(ratio):.3f}, within {bound:.0%} at"
        f" {np.mean(abs(ratio - 1) < bound):.1%} of nodes; mean off by"
        f" {rms((posterior.mean - mean) / std):.3f} std;"
        f" {posterior.summary.gradient_evaluations} gradients;"
        f" converged {posterior.summary.converged}",
        flush=True,
    )


def linear():
    """Field values, against dense algebra."""
    for cells, dimension in [(39, 2), (69, 2), (10, 3), (15, 3)]:
        prior = fespde.Matern(unit_space(cells, dimension), 0.4, 1.0, mean=0.0)
        model, _ = measured(prior, 20, 0.1)
        mean, covariance = dense_posterior(prior, model, prior.mean, 0.1)
        raw = {"calibrate": False, "batch": 32, "tolerance": 0.02}
        methods = {"svi": fespde.SVI()}
        if cells == 39:
            methods["raw q, maximin"] = fespde.SVI(neighbours=30, **raw)
            methods["raw q, the paper's"] = fespde.SVI(pattern="mesh", order="cuthill-mckee", **raw)
        for name, method in methods.items():
            label = f"{dimension}D, {prior.space.unknowns} nodes, {name}"
            posterior = fespde.infer(prior, model, method)
            compare(label, posterior, mean, np.sqrt(np.diag(covariance)), 0.1)


def darcy():
    """Pressures, against a long chain."""
    prior = fespde.Matern(unit_space(20), 0.4, 1.0, mean=0.0)
    for count, noise in [(200, 0.002), (50, 0.01)]:
        model, _ = measured(prior, count, noise, "pressure")
        mode = fespde.infer(prior, model, fespde.MAP()).mean
        covariance = dense_posterior(prior, model, mode, noise)[1]
        mean, std, r_hat, ess = dense_chain(prior, model, mode, covariance)
        print(f"The chains for {count} pressures: worst R-hat {r_hat:.3f}, least ESS {ess:.0f}")
        methods = {
            "svi (the default)": None,
            "laplace": fespde.Laplace(),
            "raw q": fespde.SVI(calibrate=False),
        }
        for name, method in methods.items():
            posterior = fespde.infer(prior, model, method)
            compare(f"{count} pressures, {name}", posterior, mean, std, 0.15)


def shell():
    """Velocities at refinement 2, against the dense Gauss-Newton posterior at the same mean."""
    space = fespde.FieldSpace(fespde.shell(2), degree=2)
    velocities, _ = shell_problem.velocities(space, 0.1)
    model, prior = (
        shell_problem.darcy(space, [velocities]),
        fespde.Matern(space, 0.5, 0.7, mean=0.1),
    )
    posterior = fespde.infer(prior, model, fespde.SVI())
    prediction, noise = model.predict(posterior.mean), posterior.summary.learned["noise"].value
    blocks = np.array_split(np.eye(space.unknowns), 100, axis=1)
    H = np.hstack(
        [prior.precision(b) + prediction.adjoint(prediction.tangent(b)) / noise**2 for b in blocks]
    )
    compare("shell", posterior, posterior.mean, np.sqrt(np.diag(np.linalg.inv(H))), 0.15)


def report(label, draws, one):
    """`one(seed)` gives the errors, their stds and the posterior."""
    start, rows = time.process_time(), []
    for seed in range(options.draws or draws):
        errors, std, posterior = one(seed)
        heavy = any(name.startswith("tails") for name in posterior.summary.learned)
        inside = np.mean(abs(errors) < 1.96 * std)
        rows.append((inside, np.mean(errors**2), posterior.summary.converged, heavy))
        if options.each:
            print(f"{seed}: {inside:.0%} held, rms {rms(errors):.2f}. {posterior.summary}")
    (held, squares, converged, heavy), count = np.mean(rows, axis=0), len(rows)
    print(
        f"{label}: 95% intervals hold {held:.1%} ± {np.std(rows, axis=0)[0] / count**0.5:.1%} over"
        f" {count} draws; rms error {squares**0.5:.4f}; {converged:.0%} converged; heavy tails in"
        f" {heavy:.0%}; {(time.process_time() - start) / count:.2f} CPU seconds each",
        flush=True,
    )


def kriged(space, count, seed, wild=0.0):
    """An exact Matérn truth with ν = 1, at the data and at 200 other points."""
    rng = np.random.default_rng(seed)
    points = rng.random((count + 200, 2))
    scaled = 8**0.5 / rng.uniform(0.2, 0.6) * cdist(points, points) + 1e-12
    truth = np.linalg.cholesky(scaled * k1(scaled) + 1e-9 * np.eye(len(points))) @ rng.normal(
        size=len(points)
    )
    values, bad = rng.normal(truth[:count], 0.1), round(wild * count)
    values[:bad] += rng.uniform(3, 10, bad) * rng.choice([-1, 1], bad)
    model = Direct(space, [fespde.Observations(points[:count], values)])
    posterior = fespde.infer(fespde.Matern(space), model)
    mean, std = posterior.predict(points[count:])
    return mean - truth[count:], std, posterior


def kriging():
    """Point values with everything learned."""
    space = unit_space(32)
    for count, draws in [(12, 100), (25, 60), (100, 40)]:
        report(f"{count} points", draws, partial(kriged, space, count))


def wild():
    """The same 100 points, a tenth of them off by 3 to 10."""
    space = unit_space(32)
    report("100 points, 10 wild", 40, lambda seed: kriged(space, 100, seed, 0.1))


def coverage():
    """Darcy flow with everything learned. Only under a source do pressures see the mean."""
    space = unit_space(16)

    def flow(observations, source):
        return Darcy(space, [observations], source=source, pressure={"west": 1.0, "east": 0.0})

    def one(count, source, seed):
        rng = np.random.default_rng(seed)
        truth = fespde.Matern(space, rng.uniform(0.2, 0.6), 1.0, mean=0.0).sample(rng, 1)[:, 0]
        blank = fespde.Observations(rng.random((count, 2)), np.zeros(count), "pressure")
        values = rng.normal(flow(blank, source).predict(truth).values, 0.01)
        posterior = fespde.infer(fespde.Matern(space), flow(replace(blank, values=values), source))
        return posterior.mean - truth, posterior.std, posterior

    for source, (count, draws) in product([0.0, 4.0], [(10, 200), (50, 50)]):
        report(f"{count} pressures, source {source:g}", draws, partial(one, count, source))


def deep():
    """Point values of a deep prior's own draws, with everything learned."""
    space = unit_space(32)

    def one(count, seed):
        prior = fespde.Deep(space, std=1.0, mean=0.0)
        model, truth = measured(prior, count, 0.05, seed=seed, tell_noise=False)
        posterior = fespde.infer(fespde.Deep(space), model)
        return posterior.mean - truth, posterior.std, posterior

    for count, draws in [(100, 20), (500, 10)]:
        report(f"{count} values", draws, partial(one, count))


def spe10():
    """SPE10's layers as the truth, 200 pressures and 40 cores, with the prior learned."""
    bounds, rng = [[0, 1200], [0, 2200]], np.random.default_rng(0)
    space = fespde.FieldSpace(fespde.rectangle(bounds, [30, 55]))
    fine = fespde.FieldSpace(fespde.rectangle(bounds, [120, 440]))
    for layer in (10, 60):
        logs = np.log(
            np.loadtxt(ROOT.parent / f"shared/data/spe10_layer{layer}.csv", delimiter=",")
        )

        def truth(points, logs=logs):
            column, row = np.minimum(points // [20, 10], [59, 219]).astype(int).T
            return logs[row, column]

        def flow(on, observations):
            return Darcy(on, observations, pressure={"south": 1.0, "north": 0.0})

        wells = rng.random((200, 2)) * [1200, 2200]
        blank = fespde.Observations(wells, np.zeros(200), "pressure")
        heads = flow(fine, [blank]).predict(fine.interpolate(truth)).values
        observations = [
            fespde.Observations(wells, rng.normal(heads, 0.002), "pressure"),
            fespde.Observations(wells[:40], rng.normal(truth(wells[:40]), 0.1), "field"),
        ]
        posterior = fespde.infer(fespde.Matern(space), flow(space, observations))
        error = posterior.mean - space.interpolate(truth)
        print(
            f"Layer {layer}, contrast {np.exp(np.ptp(logs)):.0e}: rms error {rms(error):.2f}"
            f" against a spread of {logs.std():.2f}; 95% intervals hold"
            f" {np.mean(abs(error) < 1.96 * posterior.std):.1%}\n{posterior.summary}",
            flush=True,
        )


cases = {
    case.__name__: case for case in (linear, darcy, shell, kriging, wild, coverage, deep, spe10)
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case", choices=cases)
parser.add_argument("--draws", type=int, help="of the truth, for each row of coverage")
parser.add_argument("--each", action="store_true", help="describe every draw")
options = parser.parse_args()
cases[options.case]()
