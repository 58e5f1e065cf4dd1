"""Find where a pollutant was spilled from 25 sensors that are read at five later times.

∂c/∂t + w·∇c = κ Δc in a closed basin that an eddy w stirs. The field is c at t = 0.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from firedrake import (
    Function,
    SpatialCoordinate,
    TestFunction,
    curl,
    dot,
    dx,
    grad,
    pi,
    sin,
    solve,
)

import fespde

KAPPA, STEP, STEPS = 0.004, 0.025, 40
TIMES = 0.2, 0.4, 0.6, 0.8, 1.0
NOISE = 0.01


def simulate(initial):
    V = initial.function_space()
    c, previous, v = Function(V), Function(V).assign(initial), TestFunction(V)
    x, y = SpatialCoordinate(V.mesh())
    wind = curl(sin(pi * x) * sin(pi * y) / pi)
    slope = grad(c + previous) / 2  # Crank-Nicolson
    residual = ((c - previous) / STEP + dot(wind, slope)) * v + KAPPA * dot(slope, grad(v))
    for step in range(1, STEPS + 1):
        solve(residual * dx(degree=4) == 0, c)
        previous.assign(c)
        yield f"concentration at {step * STEP:g}", c


def truth(points):
    return np.exp(-((points - [0.3, 0.65]) ** 2).sum(axis=1) / 0.02)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/advection-diffusion"))
parser.add_argument("--cells", type=int, default=40, help="cells along each side")
options = parser.parse_args()
space, fine = (
    fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], n * options.cells)) for n in (1, 2)
)

# The measurements come from a finer mesh than the one that inference sees.
points = (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5
sensors = [
    fespde.Observations(points, np.zeros(25), f"concentration at {time:g}", NOISE) for time in TIMES
]
exact = fespde.Transient(fine, sensors, simulate).predict(fine.interpolate(truth)).values
measured = np.random.default_rng(0).normal(exact, NOISE).reshape(len(TIMES), -1)
observations = [replace(each, values=row) for each, row in zip(sensors, measured, strict=True)]

model = fespde.Transient(space, observations, simulate, linear=True)
posterior = fespde.infer(fespde.Matern(space, range=0.4, std=0.3, mean=0.0), model)

fespde.save(posterior, options.output)
fields = {"truth": space.interpolate(truth), "mean": posterior.mean, "std": posterior.std}
picture = options.output / "comparison.png"
fespde.plot(space, fields, picture, sensors=points, same_scale=["truth", "mean"])
if space.comm.rank == 0:
    print(f"See {picture} and {options.output / 'report.html'}")
