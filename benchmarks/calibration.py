"""Are the error bars right? Each case compares them with something independent. One rank."""

import argparse
import sys
from pathlib import Path

import numpy as np
from dense_chain import dense_chain

import fespde
from fespde.solvers import Darcy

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


def coverage():
    """50 truths from the prior, 50 pressures each, and the default method."""
    prior, held = fespde.Matern(unit_space(24), 0.4, 1.0, mean=0.0), []
    for seed in range(50):
        model, truth = measured(prior, 50, 0.01, "pressure", seed)
        posterior = fespde.infer(prior, model)
        inside = np.mean(abs(posterior.mean - truth) < 1.96 * posterior.std)
        held.append((inside, posterior.summary.converged))
    (mean, converged), spread = np.mean(held, axis=0), np.std(held, axis=0)[0] / np.sqrt(50)
    print(f"95% intervals hold the truth at {mean:.1%} ± {spread:.1%}; {converged:.0%} converged")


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


cases = {case.__name__: case for case in (linear, darcy, shell, coverage, spe10)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case", choices=cases)
cases[parser.parse_args().case]()
