"""Short runs, made only for the kernels that they leave in the caches."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...fem.shapes import shell
from ...fem.space import FieldSpace
from ...files.problem.models import find_model
from ...files.problem.problem import read_problem
from ...files.results import save
from ...inference.infer import infer
from ...inference.svi.svi import SVI
from ...models.observations import Observations
from ...priors.spde.matern import Matern
from ..example import PROBLEM, examples


def plane(folder: Path) -> None:
    for name in ("kriging", "aquifer", "plate"):
        problem = read_problem(examples()[name] / PROBLEM)
        method = None if problem.model.linear else SVI(max_iterations=2, samples=8)
        save(infer(problem.prior, problem.model, method), folder / name)


def solid(folder: Path) -> None:
    """Tetrahedra, and the hexahedra and many measurements of `make demo`."""
    block = read_problem(examples()["block"] / PROBLEM)
    block.model.predict(np.zeros(block.space.layout.size))
    space, rng = FieldSpace(shell(0), degree=2), np.random.default_rng(0)
    points = rng.uniform(0.3, 0.45, (400, 3))
    velocities = Observations(points, rng.normal(points / 3, 0.1), "velocity")
    model = find_model("darcy", folder)[0](space, [velocities], source=1.0, pressure={"outer": 0.0})
    prior = Matern(space, kappa2=1e-4, mean=0.1)
    save(infer(prior, model, SVI(max_iterations=2, samples=8)), folder / "shell")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        {"plane": plane, "solid": solid}[sys.argv[1]](Path(scratch))
