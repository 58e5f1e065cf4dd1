"""Communication and memory of SVI on the shell, as one row of a table. Run it on 1 to 16 ranks."""

import argparse
import resource
import sys
from pathlib import Path

import numpy as np

import fespde
from fespde.inference.gaussian.patterns import build_pattern

sys.path.insert(0, str(Path(__file__).parent.parent / "demos"))

import shell_problem


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinement", type=int, default=4)
options = parser.parse_args()

imports = peak_megabytes()
space = fespde.FieldSpace(fespde.shell(options.refinement), degree=2)
model = shell_problem.darcy(space, [shell_problem.velocities(space, 0.1)[0]])
method = fespde.SVI(max_iterations=2, calibrate=False, samples=8)
fespde.infer(fespde.Matern(space, kappa2=1e-4, mean=0.1), model, method)
memory = space.comm.gather(peak_megabytes() - imports)

pattern = build_pattern(space, method.pattern, method.order, method.neighbours)
halos = space.comm.gather(pattern.halo.volume)
work = space.comm.gather([len(columns) for columns, _ in pattern.phases])
if space.comm.rank == 0:
    # A sweep waits for the busiest rank of each phase.
    speed_up = space.unknowns / np.max(work, axis=0).sum()
    print(
        f"ranks {space.comm.size}, most nodes {np.sum(work, axis=1).max()},"
        f" largest halo {max(halos)}, phases {len(pattern.phases)},"
        f" ideal speed-up of a sweep {speed_up:.1f},"
        f" MB beyond imports: rank 0 {memory[0]:.0f}, median {np.median(memory):.0f}"
    )
