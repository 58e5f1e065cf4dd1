"""Resident memory over 2,000 iterations of SVI, which learns the prior's std and the noise."""

import argparse
import resource
from pathlib import Path

import numpy as np

import fespde
from fespde.solvers import Darcy

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--iterations", type=int, default=2000)
parser.add_argument("--optimizer", default="natural")
options = parser.parse_args()

space, rng = fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], 16)), np.random.default_rng(0)
points, pressure = rng.random((30, 2)), {"west": 1.0, "east": 0.0}
blank = Darcy(space, [fespde.Observations(points, np.zeros(30), "pressure")], pressure=pressure)
exact = blank.predict(fespde.Matern(space, 0.4, 1.0, mean=0.0).sample(rng, 1)[:, 0]).values
wells = fespde.Observations(points, rng.normal(exact, 0.02), "pressure")


def progress(stage, record):
    if stage == "svi" and not record["iteration"] % (options.iterations // 10):
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        megabytes = space.comm.allreduce(pages * resource.getpagesize() / 1e6)
        if space.comm.rank == 0:
            print(f"iteration {record['iteration']:>5}: {megabytes:.1f} MB", flush=True)


method = fespde.SVI(
    max_iterations=options.iterations,
    tolerance=0,
    start="prior",
    calibrate=False,
    optimizer=options.optimizer,
)
model = Darcy(space, [wells], pressure=pressure)
fespde.infer(fespde.Matern(space, 0.4, mean=0.0), model, method, progress=progress)
