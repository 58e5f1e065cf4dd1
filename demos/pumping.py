"""Simulate three pumping tests across a gravel channel, and infer T and S from their tables.

The readings come from a finer mesh than the inference uses. They are those of the example.
"""

import argparse
import shutil
from itertools import product
from pathlib import Path

import numpy as np
from mpi4py.MPI import COMM_WORLD

import fespde
from fespde.solvers import Aquifer, Pumping, Wells, mesh_around_wells

PLACES = {
    "PW1": (0, 0),
    "PW2": (46, 22),
    "PW3": (12, 48),
    "OW1": (20, 18),
    "OW2": (-14, 26),
    "OW3": (30, -10),
    "OW4": (42, 50),
}
RATES = {"PW1": 0.008, "PW2": 0.010, "PW3": 0.005}  # m³/s
TIMES = np.round(np.geomspace(10, 14_400, 16))  # s
STORATIVITY, NOISE = 2e-3, 0.01
PROBLEM = Path(__file__).parent / "examples" / "pumping" / "problem.toml"


def log_transmissivity(points):
    x, y = points.T
    channel = np.exp(-(((y - 0.45 * x - 4) / 11) ** 2) - ((x - 20) / 90) ** 2)
    return np.log(2e-3) + 1.8 * channel


def simulated_tables():
    wells = Wells([*PLACES], [*PLACES.values()], radius=0.1)
    pumping = Pumping([*RATES], [*RATES.values()], test=[*RATES])
    rows = [row for row in product(RATES, PLACES, TIMES) if row[0] != row[1]]
    columns = dict(zip(("test", "well", "time"), zip(*rows, strict=True), strict=True))
    plan = fespde.Observations(None, np.zeros(len(rows)), "drawdown", NOISE, columns=columns)
    space = fespde.FieldSpace(mesh_around_wells(wells, 3000, fineness=1.7))
    model = Aquifer(space, [plan], wells=wells, pumping=pumping, storativity=STORATIVITY)
    exact = model.predict(space.interpolate(log_transmissivity)).values
    readings = zip(rows, np.random.default_rng(0).normal(exact, NOISE), strict=True)
    return {
        "wells.csv": ["well,x (m),y (m)", *(f"{w},{x},{y}" for w, (x, y) in PLACES.items())],
        "tests.csv": ["test,well,rate (m3/s)", *(f"{w},{w},{q}" for w, q in RATES.items())],
        "drawdowns.csv": [
            "test,well,time (s),drawdown (m)",
            *(f"{test},{well},{time:g},{s:.3f}" for (test, well, time), s in readings),
        ],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("output/pumping"))
    folder, tables = parser.parse_args().output, simulated_tables()
    if is_root := COMM_WORLD.rank == 0:
        folder.mkdir(parents=True)
        shutil.copy(PROBLEM, folder)
        for name, lines in tables.items():
            (folder / name).write_text("\n".join([*lines, ""]), encoding="utf-8")
    COMM_WORLD.barrier()

    problem = fespde.load_problem(folder / PROBLEM.name)
    posterior = fespde.infer(problem.prior, problem.model, progress=True)
    fespde.save(posterior, folder / "out")
    points = np.array([*product(np.linspace(-14, 46, 20), np.linspace(-10, 50, 20))])
    mean, std = posterior["transmissivity"].predict(points)
    errors = mean - log_transmissivity(points)
    if is_root:
        print(posterior.summary)
        print(f"Among the wells, ln T is off by {np.sqrt(np.mean(errors**2)):.2f} (rms), and the")
        print(f"95% intervals hold it at {np.mean(np.abs(errors) < 1.96 * std):.0%} of the points.")
        print(f"See {folder / 'out' / 'report.html'}")


if __name__ == "__main__":
    main()
