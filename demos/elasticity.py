"""Find a stiff and a soft inclusion in a block from its displacements under two loads.

∇·σ = 0 in plane strain, with Young's modulus exp(x) MPa. The block is glued to the ground. Its top
is pressed in one experiment and sheared in another; both share each factorisation.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Identity,
    VectorFunctionSpace,
    dot,
    ds,
    dx,
    exp,
    grad,
    inner,
    sym,
    tr,
)

import fespde

POISSON_RATIO = 0.3
TRACTIONS = {"pressed": (0.0, -0.01), "sheared": (0.003, 0.0)}  # MPa
NOISE = 5e-5  # of the block's height


def stress(u, x, nu=POISSON_RATIO):
    strain = sym(grad(u))
    return exp(x) / (1 + nu) * (strain + nu / (1 - 2 * nu) * tr(strain) * Identity(2))


def experiment(space, observations):
    mesh, traction = space.mesh, Constant(TRACTIONS[observations.name])
    V = VectorFunctionSpace(mesh.domain, "CG", 2)

    def residual(u, v, x):
        work = dot(traction, v) * ds(mesh.boundary("north"))
        return inner(stress(u, x), grad(v)) * dx(degree=4) - work

    return fespde.PDE(space, [observations], V, residual, DirichletBC(V, 0, mesh.boundary("south")))


def truth(points):
    stiff, soft = (((points - centre) ** 2).sum(axis=1) for centre in ([0.3, 0.65], [0.7, 0.35]))
    return 1.2 * np.exp(-stiff / 0.03) - np.exp(-soft / 0.03)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/elasticity"))
parser.add_argument("--cells", type=int, default=20, help="cells along each side")
options = parser.parse_args()
space, fine = (
    fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], n * options.cells)) for n in (1, 2)
)

# The measurements come from a finer mesh than the one that inference sees.
rng = np.random.default_rng(0)
markers = (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6
experiments = []
for name in TRACTIONS:
    sensors = fespde.Observations(markers, np.zeros_like(markers), "state", NOISE, name)
    exact = experiment(fine, sensors).predict(fine.interpolate(truth)).values.reshape(-1, 2)
    experiments.append(experiment(space, replace(sensors, values=rng.normal(exact, NOISE))))

prior = fespde.Matern(space, range=0.5, std=0.5, mean=0.0)
posterior = fespde.infer(prior, fespde.Experiments(experiments))

fespde.save(posterior, options.output)
fields = {"truth": space.interpolate(truth), "mean": posterior.mean, "std": posterior.std}
picture = options.output / "comparison.png"
fespde.plot(space, fields, picture, sensors=markers, same_scale=["truth", "mean"])
if space.comm.rank == 0:
    print(f"See {picture} and {options.output / 'report.html'}")
