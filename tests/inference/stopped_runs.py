"""Runs that end before they settle, so that where they end depends on where they were stopped.

`python stopped_runs.py FOLDER` stops each after two iterations of its stage, and stores the
checkpoint beside the result of going on from it. The release 0.1.0 wrote data/checkpoints_sparse.
"""

import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

import fespde
from fespde.solvers import Direct

CHAINS = {"chains": 2, "warmup": 3, "max_iterations": 3, "samples": 8}
ADAM = fespde.SVI(optimizer="adam", start="prior", max_iterations=4, calibrate=False)
# The stage that is stopped, the prior and the method.
CASES = {
    "mode": ("mode", "matern", fespde.MAP(max_iterations=3)),
    "lbfgs": ("mode", "matern", fespde.MAP(optimizer="lbfgs", max_iterations=4)),
    "latent": ("mode", "deep", fespde.MAP(max_iterations=4)),
    "error_bars": ("error bars", "matern", fespde.Laplace(samples=72)),
    "svi": ("svi", "matern", fespde.SVI(start="prior", max_iterations=3, calibrate=False)),
    "adam": ("svi", "matern", ADAM),
    "warm-up": ("warm-up", "matern", fespde.MCMC(**CHAINS)),
    "sampling": ("sampling", "matern", fespde.MCMC(**CHAINS)),
    "hidden_layers": ("hidden layers", "deep", fespde.MarginalLaplace(max_iterations=3, samples=8)),
    "layers": ("sampling", "deep", fespde.LayerMCMC(**CHAINS | {"warmup": 1})),
}
POINTS, VALUES = np.array([[0.1, 0.2], [0.8, 0.3], [0.45, 0.9]]), np.array([0.3, 4.0, 1.5])


def run(name, **options):
    """The mean and the first sample, at 20 nodes of which 3 readings measure none."""
    (stage, kind, method), given = CASES[name], {"range": 0.8, "std": 1.0, "mean": 0.0}
    space = fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], [4, 3]))
    sets = [fespde.Observations(POINTS, VALUES, noise=0.3)]
    if kind == "deep":
        prior, model = fespde.Deep(space, **given, contrast=2.0), Direct(space, sets)
    else:
        reader = Direct(space, sets).matrix.toarray()[:, np.argsort(space.numbering)]
        prior = fespde.Matern(space, **given)
        model = fespde.NumPyModel(
            space, sets, lambda x: reader @ np.exp(x), jacobian=lambda x: reader * np.exp(x)
        )
    found = fespde.infer(prior, model, method, **options).to_numpy()
    return np.column_stack([found["mean"], found["samples"][:, : int(stage == "error bars")]])


if __name__ == "__main__":
    folder, results = Path(sys.argv[1]), {}
    for name, (last, *_) in CASES.items():

        def stop(stage, record, last=last):
            if (stage, record["iteration"]) == (last, 2):
                signal.raise_signal(signal.SIGTERM)

        with suppress(KeyboardInterrupt):
            run(name, checkpoint=folder / f"{name}.npz", progress=stop)
        copy = Path(shutil.copy(folder / f"{name}.npz", folder / "copy"))
        results[name] = run(name, checkpoint=copy)
        copy.unlink()
    np.savez(folder / "results.npz", **results)
