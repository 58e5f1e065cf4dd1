"""Learn the ranges and the angle of exact anisotropic Matérn fields from 1,000 noisy points.

    python benchmarks/anisotropy.py [--draws 8] [METHOD ...]
    python benchmarks/anisotropy.py --cube    # one range in 3D instead

Dense maximum likelihood with the exact covariance has only the error of the sample. What another
method adds to that is its own.
"""

import argparse
from functools import partial

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import pdist, squareform

import fespde
from fespde.priors.spde.anisotropy import in_user_units, principal_axes, stretched
from fespde.solvers import Direct

RANGES, NOISE, POINTS = np.array([0.4, 0.15]), 0.1, 1000


def correlation(points):
    """For ν = 1, with the coordinates in ranges."""
    z = np.sqrt(8) * pdist(points)
    return squareform(z * special.k1(z)) + np.eye(len(points))


def draw(seed):
    rng = np.random.default_rng(seed)
    angle, points = rng.uniform(-90, 90), rng.uniform(size=(POINTS, 2))
    C = correlation(points @ np.linalg.inv(principal_axes(RANGES, [angle])).T)
    values = rng.normal(np.linalg.cholesky(C) @ rng.normal(size=POINTS), NOISE)
    return fespde.Observations(points, values), angle


def axes(learned):
    found = in_user_units(learned, {})
    return [found[name][0] for name in ("long_range", "short_range", "angle")]


def dense(data):
    """The mean and the std have closed forms, and are eliminated."""

    def named(x):
        return dict(zip(("range", "stretch_x", "stretch_xy", "noise"), np.exp(x), strict=True))

    def cost(x):
        values = named(x)
        root = np.linalg.cholesky(np.linalg.inv(stretched(values, 2))) / values["range"]
        C = correlation(data.points @ root) + values["noise"] ** 2 * np.eye(POINTS)
        L = linalg.cholesky(C, lower=True)
        y, one = linalg.solve_triangular(L, np.c_[data.values, np.ones(POINTS)], lower=True).T
        return np.log(y @ y - (y @ one) ** 2 / (one @ one)) / 2 + np.log(L.diagonal()).mean()

    start = np.log([0.3, 1, 1, 0.2])
    return axes(named(optimize.minimize(cost, start, method="SLSQP", tol=2e-6).x))


def variogram(data):
    fit = fespde.fit_variogram(data, anisotropic=True)
    return [*fit.range, fit.angle]


def likelihood(mesh, data, mesh_free=False):
    space = fespde.FieldSpace(mesh(data.points))
    prior, model = (
        fespde.Matern(space, anisotropic=True, mesh_free=mesh_free),
        Direct(space, [data]),
    )
    summary = fespde.infer(prior, model, fespde.MAP()).summary
    assert summary.converged
    return axes({name: each.value for name, each in summary.learned.items()})


def square(cell, points):
    return fespde.rectangle([[0, 1], [0, 1]], 64, cell)


METHODS = {
    "dense": dense,
    "variogram": variogram,
    "no-mesh": partial(likelihood, partial(fespde.mesh_around, anisotropic=True)),
    "mesh-free": partial(likelihood, fespde.mesh_around, mesh_free=True),
    "squares": partial(likelihood, partial(square, "quadrilateral")),
    "triangles": partial(likelihood, partial(square, "triangle")),
}


def report(name, draws):
    print(name)
    logs, turns = np.empty((len(draws), 2)), np.empty(len(draws))
    for i, (data, angle) in enumerate(draws):
        *ranges, found = METHODS[name](data)
        logs[i], turns[i] = np.log(ranges / RANGES), (found - angle + 90) % 180 - 90
        print(f"  at {angle:3.0f}°: {ranges[0]:.3f}, {ranges[1]:.3f}, off by {turns[i]:.1f}°")
    met = (abs(np.expm1(logs)) <= 0.25).all(axis=1) & (abs(turns) <= 10)
    print(f"  {met.sum()} of {len(draws)} within 25% and 10°; worst angle {abs(turns).max():.1f}°")
    for axis, errors in zip(("long", "short"), logs.T, strict=True):
        print(f"  log error of the {axis} range: mean {errors.mean():+.2f}, std {errors.std():.2f}")


def cube(draws, length=0.5, count=400):
    """An exponential covariance in the unit cube, with nothing given but the noise."""
    logs = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        points = rng.uniform(size=(count, 3))
        lags = 2 * squareform(pdist(points))
        values = rng.normal(
            np.linalg.cholesky(np.exp(-lags / length)) @ rng.normal(size=count), NOISE
        )

        def cost(x, lags=lags, values=values):
            C = np.exp(x[1] - lags / np.exp(x[0])) + NOISE**2 * np.eye(count)
            L = linalg.cholesky(C, lower=True)
            y = linalg.solve_triangular(L, values - x[2], lower=True)
            return y @ y / 2 + np.log(L.diagonal()).sum()

        space = fespde.FieldSpace(fespde.mesh_around(points, nodes=1000))
        model = Direct(space, [fespde.Observations(points, values, noise=NOISE)])
        summary = fespde.infer(fespde.Matern(space, mesh_free=True), model, fespde.MAP()).summary
        best = optimize.minimize(cost, [-1.0, 0.0, 0.0]).x[0]
        logs.append([best, np.log(summary.learned["range"].value)])
    for name, errors in zip(
        ("dense", "mesh-free"), np.transpose(logs) - np.log(length), strict=True
    ):
        print(f"{name}: log error of the range: mean {errors.mean():+.2f}, std {errors.std():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS), help=", ".join(METHODS))
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--cube", action="store_true")
    options = parser.parse_args()
    if options.cube:
        cube(options.draws)
    else:
        draws = [draw(seed) for seed in range(options.draws)]
        for name in options.methods:
            report(name, draws)
