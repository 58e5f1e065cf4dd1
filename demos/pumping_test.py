"""Fit T and S to a pumping test: python pumping_test.py FOLDER, in metres and seconds."""

import csv
import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import fespde

paths = (Path(sys.argv[1], f"{name}.csv") for name in ("wells", "tests", "drawdowns"))
wells, (test,), rows = ([*csv.DictReader(p.read_text("utf-8-sig").splitlines())] for p in paths)
place = {well["well"]: complex(float(well["x"]), float(well["y"])) for well in wells}
radius = next(float(well["radius"] or 0.1) for well in wells if well["well"] == test["well"])
r = [max(abs(place[row["well"]] - place[test["well"]]), radius) for row in rows]
times, drawdowns = (np.array([row[key] for row in rows], float) for key in ("time", "drawdown"))
readings = fespde.Observations(np.log(r), drawdowns, "drawdown", columns={"time": times})
mesh = fespde.interval(np.log([radius, 1e5]), 50)  # the coordinate is ln r


def radial_flow(x):
    """S r² ∂s/∂t = T ∂²s/∂(ln r)², by Crank-Nicolson steps that grow with the time."""
    V, (ln_r,) = fd.FunctionSpace(mesh.domain, "CG", 2), fd.SpatialCoordinate(mesh.domain)
    s, old, v, dt = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(1)
    aquifer = x.S * fd.exp(2 * ln_r) * (s - old) / dt * v + x.T * (s + old).dx(0) / 2 * v.dx(0)
    F = aquifer * fd.dx - float(test["rate"]) / (2 * np.pi) * v * fd.ds(mesh.boundary("west"))
    solver, t = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, s)), 0.0
    yield "drawdown", s, t
    while t < times.max():
        t += float(dt.assign(0.2 * t + 1e-4))
        solver.solve()
        yield "drawdown", old.assign(s), t


prior = fespde.Joint(T=fespde.Scalar(1e-3, positive=True), S=fespde.Scalar(1e-3, positive=True))
posterior = fespde.infer(prior, fespde.Transient(prior.space, [readings], radial_flow, mesh=mesh))
if mesh.comm.rank == 0:
    print(posterior.summary)
