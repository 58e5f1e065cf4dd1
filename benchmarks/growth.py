"""How the time of a gradient grows with the mesh, and falls with the ranks.

mpirun -n 2 python benchmarks/growth.py

Cases take turns, so that a drift in the machine's speed reaches all alike. A plain sparse product,
alone and on all ranks at once, shows how much the memory lets more ranks gain.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse

import fespde

sys.path.append(str(Path(__file__).resolve().parents[1] / "demos"))
import shell_problem

WORLD = MPI.COMM_WORLD


def gradients(refinement, comm):
    """A function that takes a gradient at a fresh rough sample."""
    space = fespde.FieldSpace(fespde.shell(refinement, comm=comm), 2)
    data, _ = shell_problem.velocities(space, 0.1)
    model, rng = shell_problem.darcy(space, [data]), np.random.default_rng(0)
    mean = space.interpolate(shell_problem.true_field)
    samples = list((mean[:, None] + 0.2 * space.white_noise(rng, 3 * options.rounds + 3)).T.copy())

    def gradient():
        prediction = model.predict(samples.pop(), 1e-4)
        prediction.adjoint((prediction.values - data.values.ravel())[:, None])

    return gradient


def product():
    """With a banded matrix of 20 million entries, which no cache holds."""
    matrix = sparse.diags_array([1.0] * 50, offsets=range(50), shape=(400_000,) * 2, format="csr")
    return lambda: matrix @ np.ones(400_000)


def seconds(action):
    """A rank with no `action` sleeps: a busy wait would take from the others."""
    WORLD.barrier()
    start = time.perf_counter()
    for _ in range(3 if action else 0):
        action()
    elapsed, arrival = time.perf_counter() - start, WORLD.Ibarrier()
    while not arrival.Test():
        time.sleep(0.01)
    return WORLD.allreduce(elapsed / 3, MPI.MAX)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--refinement", type=int, default=4)
parser.add_argument("--rounds", type=int, default=8)
options = parser.parse_args()

first, multiply = WORLD.rank == 0, product()
cases = [
    gradients(options.refinement - 1, WORLD),
    gradients(options.refinement, WORLD),
    gradients(options.refinement, MPI.COMM_SELF) if first else None,
    multiply,
    multiply if first else None,
]
times = [[seconds(case) for case in cases] for _ in range(options.rounds + 1)]
coarse, fine, serial, together, alone = np.median(times[1:], axis=0)
if first:
    print(f"A gradient: {fine:.3f} s on {WORLD.size} ranks")
    print(f"Against one refinement less: {fine / coarse:.1f} times as long")
    print(f"Against one rank: {serial / fine:.2f} times as fast")
    print(f"A plain sparse product gains {WORLD.size * alone / together:.2f} from these ranks")
