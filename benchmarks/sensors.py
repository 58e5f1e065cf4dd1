"""Ten suggested pressure sensors against twenty random sets, on 2D Darcy flow.

    python benchmarks/sensors.py [--cells 32] [--seed 0]

Each set is judged twice by the spatial mean of the posterior variance: as expected beforehand, by
dense algebra at the present mean, and as found by inverting its measurements of the true field.
"""

import argparse
from functools import partial
from time import perf_counter

import numpy as np
from mpi4py import MPI

import fespde
from fespde.solvers import Darcy

WELLS, SENSORS, SETS, NOISE = 20, 10, 20, 0.01

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

rng = np.random.default_rng(options.seed)
mesh = fespde.rectangle([[0, 1], [0, 1]], options.cells, comm=MPI.COMM_SELF)
space = fespde.FieldSpace(mesh)
prior = fespde.Matern(space, range=0.4, std=1.0, mean=0.0)
flow = partial(Darcy, pressure={"west": 1.0, "east": 0.0})
truth = prior.sample(rng, 1)[:, 0]


def reading(points, field):
    blank = fespde.Observations(points, np.zeros(len(points)), "pressure")
    return flow(space, [blank]).predict(field)


def measure(points):
    values = rng.normal(reading(points, truth).values, NOISE)
    return fespde.Observations(points, values, "pressure", NOISE)


def invert(*observations):
    return fespde.infer(prior, flow(space, observations), fespde.Laplace(samples=8))


wells = measure(rng.random((WELLS, 2)))
posterior = invert(wells)
start = perf_counter()
suggestion = fespde.suggest_sensors(posterior, prior, flow, SENSORS)
seconds = perf_counter() - start
C = prior.covariance(np.eye(space.unknowns))


def expected(points):
    both = np.vstack([wells.points, points])
    J = reading(both, posterior.mean).adjoint(np.eye(len(both))).T / NOISE
    B = C @ J.T
    removed = np.sum(B * np.linalg.solve(np.eye(len(J)) + J @ B, B.T).T, axis=1)
    return space.average(np.diag(C) - removed)


def found(points):
    return space.average(invert(wells, measure(points)).std ** 2)


sets = rng.random((SETS, SENSORS, 2))
if MPI.COMM_WORLD.rank == 0:
    print(f"{space.unknowns:,} unknowns, {WELLS} wells: variance {suggestion.variance_now:.4f}")
    print(f"suggested in {seconds:.1f} s, to leave {suggestion.variances[-1]:.4f}")
    print(f"{'':10}{'suggested':>12}{'best random':>14}{'median random':>16}")
    for judge in (expected, found):
        own, others = judge(suggestion.points), [judge(points) for points in sets]
        print(f"{judge.__name__:10}{own:12.4f}{min(others):14.4f}{np.median(others):16.4f}")
