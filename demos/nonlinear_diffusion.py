"""Infer the conductivity of a plate that conducts better as it warms, from 60 thermometers.

−∇·(exp(x) (1 + T²) ∇T) = 10 on the unit square, with T = 0 in the west and T = 1 in the east.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from firedrake import DirichletBC, FunctionSpace, dx, exp, grad, inner

import fespde

NOISE = 0.005


def residual(T, v, x):
    return (exp(x) * (1 + T**2) * inner(grad(T), grad(v)) - 10 * v) * dx(degree=4)


def plate(space, observations):
    mesh = space.mesh
    V = FunctionSpace(mesh.domain, "CG", 2)
    bcs = [DirichletBC(V, 0, mesh.boundary("west")), DirichletBC(V, 1, mesh.boundary("east"))]
    return fespde.PDE(space, observations, V, residual, bcs)


def truth(points):
    x, y = points.T
    return np.sin(2 * np.pi * x) * np.cos(np.pi * y)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/nonlinear-diffusion"))
parser.add_argument("--cells", type=int, default=24, help="cells along each side")
options = parser.parse_args()
space, fine = (
    fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], n * options.cells)) for n in (1, 2)
)

# The measurements come from a finer mesh than the one that inference sees.
rng = np.random.default_rng(0)
sensors = fespde.Observations(rng.random((60, 2)), np.zeros(60), "state", NOISE, "temperature")
exact = plate(fine, [sensors]).predict(fine.interpolate(truth)).values
model = plate(space, [replace(sensors, values=rng.normal(exact, NOISE))])

posterior = fespde.infer(fespde.Matern(space, range=0.6, std=0.7, mean=0.0), model)

fespde.save(posterior, options.output)
fields = {"truth": space.interpolate(truth), "mean": posterior.mean, "std": posterior.std}
picture = options.output / "comparison.png"
fespde.plot(space, fields, picture, sensors=sensors.points, same_scale=["truth", "mean"])
if space.comm.rank == 0:
    print(f"See {picture} and {options.output / 'report.html'}")
