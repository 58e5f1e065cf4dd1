"""Infer the permeability of a hollow ball from 6,930 noisy velocities, with default settings."""

import argparse
import resource
import time
from pathlib import Path

import shell_problem

import fespde

start = time.perf_counter()
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/shell"))
parser.add_argument("--refinement", type=int, default=3, help="4 is the paper's size")
parser.add_argument("--velocities", type=Path, help="noise-free values (default: simulate them)")
parser.add_argument("--wells", type=int, default=0, help="pressure wells to add")
options = parser.parse_args()

space = fespde.FieldSpace(fespde.shell(options.refinement), degree=2)
velocities, noise = shell_problem.velocities(space, 0.1, options.velocities)
wells = [shell_problem.wells(space, options.wells)] if options.wells else []
model = shell_problem.darcy(space, [velocities, *wells])
prior = fespde.Matern(space, kappa2=1e-4, mean=0.1)  # the paper's; δ is learned

posterior = fespde.infer(prior, model, progress=True)
fespde.save(posterior, options.output)

truth = space.interpolate(shell_problem.true_field)
fields = {"truth": truth, "mean": posterior.mean, "std": posterior.std}
fespde.plot(space, fields, options.output / "comparison.png", same_scale=["truth", "mean"])
errors = shell_problem.error_meter(model)(posterior.mean)
covered = space.average(abs(posterior.mean - truth) < 2 * posterior.std)
memory = space.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
if space.comm.rank == 0:
    print(posterior.summary)
    print(f"The true noise is {noise:.4g}.")
    print(f"Error of the mean: {errors['error']:.1%} (the paper has 35.3% at refinement 4)")
    print(f"Identifiable error: {errors['identifiable_error']:.1%}")
    print(f"The truth is within two stds in {covered:.0%} of the volume.")
    print(f"{time.perf_counter() - start:.0f} s and {memory:.1f} GB in all.")
    print(f"Report: {options.output / 'report.html'}")
