"""Time kriging with no mesh given: SIC2004, and random points beside GSTools' dense kriging.

    python benchmarks/kriging.py --points 1000 3000 100000 1000000

Each time covers the mesh, the posterior, and the mean and std at the test points. The random
points have a Matérn field with given hyperparameters, and are always kriged on the mesh.
Memory is the process's peak so far.
"""

import argparse
import resource
from pathlib import Path
from time import perf_counter

import gstools
import numpy as np

import fespde
from fespde.solvers import Direct

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
RANGE, NOISE, TEST_POINTS, MOST_FOR_GSTOOLS = 0.2, 0.1, 1000, 4000


def krige(observations, targets, **given):
    space = fespde.FieldSpace(fespde.mesh_around(observations.points))
    posterior = fespde.infer(fespde.Matern(space, **given), Direct(space, [observations]))
    return *posterior.predict(targets), posterior.summary


def rms(values):
    return np.sqrt(np.mean(values**2))


def sic2004():
    start = perf_counter()
    train, test = (fespde.read_observations(DATA / f"sic2004_{s}.csv") for s in ("train", "test"))
    mean, std, summary = krige(train, test.points)
    errors = mean - test.values
    held = np.mean(np.abs(errors) < 1.96 * np.hypot(std, summary.learned["noise"].value))
    print(
        f"SIC2004, all learned: {summary.unknowns:,} nodes, {perf_counter() - start:.1f} s,"
        f" RMSE {rms(errors):.2f}, MAE {np.abs(errors).mean():.2f}, 95% intervals hold {held:.1%}"
    )


def random_field(points, rng, waves=200):
    """A sum of waves drawn from the Matérn spectrum for ν = 1, which is Student's t."""
    numbers = np.sqrt(8) / RANGE * rng.normal(size=(waves, 2)) / rng.chisquare(2, (waves, 1)) ** 0.5
    return sum(np.cos(points @ k + rng.uniform(0, 2 * np.pi)) for k in numbers) * (2 / waves) ** 0.5


def random_points(count):
    rng = np.random.default_rng(0)
    everywhere = rng.random((TEST_POINTS + count, 2))
    targets, points = np.split(everywhere, [TEST_POINTS])
    truth, exact = np.split(random_field(everywhere, rng), [TEST_POINTS])
    data = fespde.Observations(points, rng.normal(exact, NOISE), noise=NOISE)

    start = perf_counter()
    mean, std, summary = krige(data, targets, range=RANGE, std=1.0, mean=0.0, mesh_free=False)
    seconds, memory = perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{count:,} points: {summary.unknowns:,} nodes, {seconds:.1f} s, {memory / 1e6:.2f} GB,"
        f" RMSE {rms(mean - truth):.4f}, rms std {rms(std):.4f}; {summary.error_bars}"
    )
    if count <= MOST_FOR_GSTOOLS:
        start = perf_counter()
        model = gstools.Matern(dim=2, len_scale=RANGE / np.sqrt(8), nu=1.0)
        kriging = gstools.krige.Simple(
            model, points.T, data.values, cond_err=NOISE**2, pseudo_inv=False
        )
        dense_mean, variance = kriging(targets.T)
        ratio = (perf_counter() - start) / seconds
        print(
            f"  GSTools: {ratio:.2f} times as long, RMSE {rms(dense_mean - truth):.4f}. The means"
            f" differ by {rms((mean - dense_mean) / variance**0.5):.2f} std (rms); the median"
            f" ratio of our std to its is {np.median(std / variance**0.5):.2f}"
        )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, nargs="*", default=[1000, 3000, 100_000, 1_000_000])
options = parser.parse_args()
if DATA.is_dir():
    sic2004()
for count in sorted(options.points):
    random_points(count)
