"""Find the permeability and the stiffness of a block of soil as it consolidates under a load.

Biot's equations in plane strain, with grains and water that cannot be compressed:

    ∇·(σ′(u) − p I) = 0        ∂(∇·u)/∂t − ∇·(k ∇p) = 0

The block stands in a smooth, tight box, and drains through its loaded top. Lengths are in its
height, and stresses in the load; the equations are linear, so a real load only scales u and p. The
unknowns are the logarithms of k and of Young's modulus. Piezometers and markers are read in time.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import div, dot, exp, grad, inner
from known_truth import compare

import fespde

POISSON_RATIO, DURATION = 0.25, 0.3
TIMES = 0.06, 0.15, 0.3


def effective_stress(u, x, nu=POISSON_RATIO):
    strain = fd.sym(grad(u))
    return exp(x.ln_stiffness) / (1 + nu) * (strain + nu / (1 - 2 * nu) * div(u) * fd.Identity(2))


def consolidation(space, observations, steps=10):
    """Taylor-Hood elements, and backward Euler from the moment of loading."""
    mesh, dt = space.mesh, fd.Constant(DURATION / steps)
    Z = fd.VectorFunctionSpace(mesh.domain, "CG", 2) * fd.FunctionSpace(mesh.domain, "CG", 1)
    top, sides = mesh.boundary("north"), mesh.boundary("west") + mesh.boundary("east")

    def simulate(x):
        state, old = fd.Function(Z), fd.Function(Z)
        (u, p), (v, q) = fd.split(state), fd.TestFunctions(Z)
        forces = inner(effective_stress(u, x), grad(v)) - p * div(v)
        flow = exp(x.ln_permeability) * grad(p)
        water = div(u - fd.split(old)[0]) * q + dt * dot(flow, grad(q))
        F = (forces - water) * fd.dx(degree=3) + v[1] * fd.ds(top)
        bcs = [
            fd.DirichletBC(Z.sub(0).sub(0), 0, sides),
            fd.DirichletBC(Z.sub(0).sub(1), 0, mesh.boundary("south")),
            fd.DirichletBC(Z.sub(1), 0, top),
        ]
        solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, state, bcs))
        for step in range(1, steps + 1):
            solver.solve()
            old.assign(state)
            yield "pressure", p, step * float(dt)
            yield "displacement", u, step * float(dt)

    return fespde.Transient(space, observations, simulate)


def lens(points, centre):
    return np.exp(-((points - centre) ** 2) @ [1 / 0.08, 1 / 0.04])


TRUTH = {
    "ln_permeability": lambda p: 0.7 * lens(p, [0.25, 0.6]) - 0.9 * lens(p, [0.75, 0.65]),
    "ln_stiffness": lambda p: 0.9 * lens(p, [0.35, 0.3]) - 0.7 * lens(p, [0.6, 0.75]),
}


def prior_on(cells):
    space = fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], cells))
    soil = fespde.Matern(space, range=0.6, std=0.5, mean=0.0)
    return fespde.Joint(ln_permeability=soil, ln_stiffness=soil)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("output/poroelasticity"))
    parser.add_argument("--cells", type=int, default=14, help="cells along each side")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    options = parser.parse_args()
    prior, fine = prior_on(options.cells), prior_on(2 * options.cells).space

    places = (np.indices((4, 4)).reshape(2, -1).T + 0.5) / 4
    points, when = np.tile(places, (len(TIMES), 1)), {"time": np.repeat(TIMES, len(places))}
    sets = [
        fespde.Observations(points, np.zeros(len(points)), "pressure", 0.005, columns=when),
        fespde.Observations(points, np.zeros_like(points), "displacement", 0.002, columns=when),
    ]
    # The measurements come from a finer mesh than the one that inference sees.
    exact = consolidation(fine, sets).predict(fine.interpolate(TRUTH)).values
    rng = np.random.default_rng(options.seed)
    sets = [
        replace(each, values=rng.normal(values, each.noise).reshape(each.values.shape))
        for each, values in zip(sets, np.split(exact, [len(points)]), strict=True)
    ]

    posterior = fespde.infer(prior, consolidation(prior.space, sets), fespde.Laplace())
    fespde.save(posterior, options.output)
    compare(posterior, TRUTH, places, options.output)


if __name__ == "__main__":
    main()
