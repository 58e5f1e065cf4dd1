"""The aquifer with its default settings, against exact solutions, MODFLOW 6 and real pumping tests.

    python benchmarks/pumping.py exact modflow classic campaign left-out
    mpirun -n 3 python benchmarks/pumping.py modflow

The campaigns leave out the pumped wells' own levels, as the Theis fits beside them do.
"""

import argparse
import csv
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from scipy import integrate

import fespde
from fespde.solvers import Aquifer, Pumping, Wells

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "pumping"
DAY = 86400
# T in m²/s, S, and the aquitard's resistance in days.
PUBLISHED = {
    "oude_korendijk": (5.354e-3, 1.779e-4),
    "sioux_flats": (4.986e-2, 6.418e-2),
    "dalem": (1.941e-2, 1.762e-3, 331.1),
    "texas_hill": (3.964e-2, 3.239e-3, 44.0),
}
THEIS_LEFT_OUT = {"horkheim": 4.88, "lauswiesen": 10.47}  # rms, in mm


@np.vectorize
def hantush(r, t, T, S, leakage):
    """For a unit rate. Without leakage it is Theis's."""
    b, start = r**2 * leakage / (4 * T), np.log(r**2 * S / (4 * T * t))
    area = integrate.quad(lambda x: np.exp(-np.exp(x) - b * np.exp(-x)), start, 10, limit=200)[0]
    return area / (4 * np.pi * T)


def exact():
    T, S, Q, times = 2e-3, 4e-4, 0.01, np.geomspace(10, DAY, 30)
    wells = Wells(["P", "A", "B", "C"], [[0, 0], [10, 0], [-18, 24], [0, -100]], 0.1)
    keys = {"wells": wells, "pumping": Pumping(["P"], Q), "storativity": S}
    columns = {"well": wells.names.repeat(len(times)), "time": np.tile(times, 4)}
    r, finenesses = np.array([[0.1], [10], [30], [100]]), [0.5, 1, 2]
    for name, leakage in (("Theis", 0.0), ("Hantush", 1e-7)):
        truth, errors = Q * hantush(r, times, T, S, leakage), []
        sets = [fespde.Observations(None, truth.ravel(), "drawdown", columns=columns)]
        for fineness in finenesses:
            space = fespde.FieldSpace(Aquifer.mesh_for(sets, **keys, fineness=fineness))
            model = Aquifer(space, sets, **keys, leakage=leakage)
            found = model.predict(space.interpolate(np.log(T))).values.reshape(truth.shape)
            own, *others = np.abs(found - truth).max(axis=1) / truth.max(axis=1)
            errors.append(max(others))
            print(
                f"{name}, fineness {fineness}, {space.unknowns} nodes: within {max(others):.3%} of"
                f" each well's peak, and {own:.3%} in the pumped one"
            )
        print(f"{name}: slope {-np.polyfit(np.log(finenesses), np.log(errors), 1)[0]:.1f}")


def modflow():
    table = np.genfromtxt(DATA / "modflow" / "heads.csv", delimiter=",", names=True)
    points, heads = np.column_stack([table["x"], table["y"]]), table["head"]
    data = fespde.Observations(points, heads, "head", columns={"time": table["time"]})
    rates, days = [0.004, 0.008, 0, 0.005, 0.002], np.array([0, 2, 5, 1, 4])
    space = fespde.FieldSpace(fespde.rectangle([[0, 1000], [0, 600]], [50, 30]))
    model = Aquifer(
        space,
        [data],
        wells=Wells(["A", "B"], [[300, 200], [700, 400]]),
        pumping=Pumping(list("AAABB"), rates, days * DAY),
        storativity=1e-3,
        recharge=5e-9,
        head={"west": 20.0},
        river={"east": 18.0},
        conductance=1e-5,
    )
    field = "log(2e-3) + sin(2*pi*x/700) * cos(2*pi*y/500) + 0.5 * (x/1000 - y/600)"
    errors = np.abs(model.predict(space.interpolate(field)).values - heads)
    series = (np.all(points == each, axis=1) for each in np.unique(points, axis=0))
    share = max(errors[rows].max() / np.ptp(heads[rows]) for rows in series)
    if space.comm.rank == 0:
        print(
            f"MODFLOW 6 on {space.comm.size} rank(s): within {1e3 * errors.max():.2f} mm, and"
            f" {share:.3%} of a point's largest drawdown"
        )


def problem(site, noise=None, **sections):
    """From the site's three tables, less the pumped wells' own levels."""
    with (DATA / site / "tests.csv").open() as file:
        pumped = {(row["test"], row["well"]) for row in csv.DictReader(file)}
    lines = (DATA / site / "drawdowns.csv").read_text().splitlines()
    with TemporaryDirectory() as folder:
        readings = Path(folder) / "drawdowns.csv"
        readings.write_text("\n".join(x for x in lines if tuple(x.split(",")[:2]) not in pumped))
        files = {"wells": str(DATA / site / "wells.csv"), "pumping": str(DATA / site / "tests.csv")}
        return fespde.load_problem(
            {
                "model": {"type": "aquifer", **files},
                "observations": [{"file": str(readings), **(noise or {})}],
                **sections,
            }
        )


def classic():
    for site, published in PUBLISHED.items():
        names = ["transmissivity", "storativity", "leakage"][: len(published)]
        unknowns = {name: {"type": "scalar"} for name in names}
        case = problem(site, {"along": "", "tails": "normal"}, unknowns=unknowns)
        estimates = fespde.infer(case.prior, case.model).summary.estimates
        for name, theirs in zip(names, published, strict=True):
            ours = estimates[name].value
            name, ours = ("resistance", 1 / ours / DAY) if name == "leakage" else (name, ours)
            print(f"{site}: {name} {ours:.4g}, published {theirs:.4g} ({ours / theirs - 1:+.2%})")


def campaign():
    for site in THEIS_LEFT_OUT:
        start, case = process_time(), problem(site)
        summary = fespde.infer(case.prior, case.model).summary
        print(f"{site}: {case.space.unknowns} unknowns, {process_time() - start:.0f} s of CPU")
        print(summary)


def left_out():
    for site, theis in THEIS_LEFT_OUT.items():
        case = problem(site)
        result = fespde.validate(case.prior, case.factory, case.model.observations, by="test")
        print(
            f"{site}, where Theis has an rms of {theis} mm:\n{result}", *result.warnings, sep="\n"
        )


CASES = {
    each.__name__.replace("_", "-"): each for each in (exact, modflow, classic, campaign, left_out)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    for name in parser.parse_args().cases:
        CASES[name]()
