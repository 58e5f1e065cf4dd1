"""Find both Lamé fields of a block from its displacements under two loads.

∇·σ = 0 in plane strain, with σ = λ tr(ε) I + 2 μ ε. The unknowns are the logarithms of λ and μ in
MPa. The block is glued to the ground. Its top is pressed in one experiment and sheared in another;
both share each factorisation.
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
from known_truth import compare

import fespde

TRACTIONS = {"pressed": (0.0, -0.01), "sheared": (0.003, 0.0)}  # MPa
NOISE = 2e-5  # of the block's height


def stress(u, x):
    strain = sym(grad(u))
    return exp(x.ln_lambda) * tr(strain) * Identity(2) + 2 * exp(x.ln_mu) * strain


def experiment(space, observations):
    mesh, traction = space.mesh, Constant(TRACTIONS[observations.name])
    V = VectorFunctionSpace(mesh.domain, "CG", 2)

    def residual(u, v, x):
        work = dot(traction, v) * ds(mesh.boundary("north"))
        return inner(stress(u, x), grad(v)) * dx(degree=4) - work

    return fespde.PDE(space, [observations], V, residual, DirichletBC(V, 0, mesh.boundary("south")))


def inclusion(points, centre):
    return np.exp(-((points - centre) ** 2).sum(axis=1) / 0.04)


TRUTH = {
    "ln_lambda": lambda p: 0.9 * inclusion(p, [0.65, 0.7]) - 0.7 * inclusion(p, [0.3, 0.3]),
    "ln_mu": lambda p: 1.0 * inclusion(p, [0.3, 0.65]) - 0.8 * inclusion(p, [0.7, 0.35]),
}


def prior_on(cells):
    space = fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], cells))
    lame = fespde.Matern(space, range=0.5, std=0.5, mean=0.0)
    return fespde.Joint(ln_lambda=lame, ln_mu=lame)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/elasticity"))
parser.add_argument("--cells", type=int, default=16, help="cells along each side")
parser.add_argument("--seed", type=int, default=0, help="of the noise")
options = parser.parse_args()
prior, fine = prior_on(options.cells), prior_on(2 * options.cells).space

# The measurements come from a finer mesh than the one that inference sees.
rng = np.random.default_rng(options.seed)
markers = (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6
experiments = []
for name in TRACTIONS:
    sensors = fespde.Observations(markers, np.zeros_like(markers), "state", NOISE, name)
    exact = experiment(fine, sensors).predict(fine.interpolate(TRUTH)).values.reshape(-1, 2)
    experiments.append(experiment(prior.space, replace(sensors, values=rng.normal(exact, NOISE))))

posterior = fespde.infer(prior, fespde.Experiments(experiments), fespde.Laplace())
fespde.save(posterior, options.output)
compare(posterior, TRUTH, markers, options.output)
