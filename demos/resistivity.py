"""Survey a hillside with 28 electrodes: clay on bedrock, with a body of dry gravel in it.

The readings are made on a finer mesh than inference sees, and go through a survey file.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fespde
from fespde.figures import house_style
from fespde.solvers import Resistivity

CLAY, GRAVEL, BEDROCK = 30.0, 400.0, 250.0
COUNT, SPACING, NOISE = 28, 2.0, 0.02


def ground(x):
    return 100 + 1.5 * np.tanh((np.clip(x, 0, 54) - 27) / 12)


def truth(points):
    x, depth = points[:, 0], ground(points[:, 0]) - points[:, 1]
    gravel = np.hypot((x - 18) / 6, (depth - 2.2) / 1.4) < 1
    bedrock = depth > 6 - 2.5 * np.tanh((x - 34) / 6)
    return np.log(np.select([gravel, bedrock], [GRAVEL, BEDROCK], CLAY))


def write_survey(path):
    """Dipole-dipole, in the unified format. Two readings are spoilt, as by a loose cable."""
    x = SPACING * np.arange(COUNT)
    electrodes = np.column_stack([x, ground(x)]).round(2)
    arrays = [(1, n) for n in range(1, 6)] + [(2, n) for n in (3, 4, 5)] + [(3, 4), (3, 5)]
    abmn = np.array(
        [
            [b + a, b, b + a * (n + 1), b + a * (n + 2)]
            for a, n in arrays
            for b in range(1, COUNT - a * (n + 2) + 1)
        ]
    )
    columns = dict(zip("abmn", abmn.T, strict=True))
    plan = [fespde.Observations(None, np.ones(len(abmn)), "resistance", columns=columns)]
    fine = fespde.FieldSpace(Resistivity.mesh_for(plan, electrodes, fineness=2))
    exact = Resistivity(fine, plan, electrodes=electrodes).predict(fine.interpolate(truth)).values
    readings = exact * np.random.default_rng(0).normal(1, NOISE, len(exact))
    readings[[60, 130]] *= [1.6, 0.5]
    lines = [f"{COUNT} # electrodes", "# x z", *(f"{x:g} {z:g}" for x, z in electrodes)]
    lines += [f"{len(abmn)} # readings", "# a b m n r"]
    lines += [f"{a} {b} {m} {n} {r:.4g}" for (a, b, m, n), r in zip(abmn, readings, strict=True)]
    if MPI.COMM_WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines) + "\n")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/resistivity"))
output = parser.parse_args().output
write_survey(output / "line.dat")

settings = {"model": {"type": "resistivity"}, "observations": [{"file": str(output / "line.dat")}]}
problem = fespde.load_problem(settings)
posterior = fespde.infer(problem.prior, problem.model, progress=True)
fespde.save(posterior, output)

x, depth = np.mgrid[4:51:1.0, 0.5:10:0.5].reshape(2, -1)
points = np.column_stack([x, ground(x) - depth])
mean, std = posterior.predict(points)
with house_style():
    pictures = problem.model.figures(posterior)
if MPI.COMM_WORLD.rank == 0:
    for name, picture in zip(("section", "std", "pseudosections"), pictures, strict=True):
        picture.save(output / f"{name}.png")
    held = np.mean(np.abs(truth(points) - mean) < 1.96 * std)
    print(posterior.summary)
    print(f"Down to 10 m, the 95% intervals hold the truth at {held:.0%} of the points.")
    print(f"See report.html, section.png, std.png and pseudosections.png in {output}.")
