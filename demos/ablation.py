"""Table 4 of Nitzler, Bergbauer, Koutsourelakis and Wall: what each part of their method is worth.

Each rank runs whole rows by itself.
"""

import argparse
import csv
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shell_problem
from matplotlib.figure import Figure
from mpi4py import MPI

import fespde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/ablation"))
parser.add_argument("--refinement", type=int, default=3)
parser.add_argument("--gradients", type=int, default=800, help="for each row")
options = parser.parse_args()

PAPERS = fespde.SVI(
    pattern="mesh",
    order="cuthill-mckee",
    optimizer="adam",
    learning_rate=0.05,
    batch=4,
    start="prior",
    calibrate=False,
    tolerance=0,
    max_iterations=options.gradients,
)
PAPERS_DELTA = 1700.0  # the value that the paper reports


@dataclass(frozen=True)
class Row:
    """`noise` is the level that inference is told, over the true one. None: it is learned."""

    label: str
    papers_error: float | None
    method: fespde.SVI | fespde.MAP = PAPERS
    kappa2: float | None = 1e-4  # None: the Laplacian prior
    delta: float | None = None
    noise: float | None = None
    noise_in_data: float = 0.1


ROWS = [
    Row("1 Baseline", 35.3),
    Row("2 Fixed τ, optimal", 32.1, noise=1.0),
    Row("3 Natural gradient of the mean only", 34.6, replace(PAPERS, natural_gradient="mean")),
    Row("4 κ² = 1e-6", 35.3, kappa2=1e-6),
    Row("5 κ² = 1e-2", 40.1, kappa2=1e-2),
    Row("6 Laplacian prior", 41.1, kappa2=None),
    Row("7 AdaMax", 41.5, replace(PAPERS, optimizer="adamax")),
    Row("8 Fixed τ, not optimal", 42.6, noise=np.sqrt(2770 / 156)),
    Row("9 No natural gradient", 55.7, replace(PAPERS, natural_gradient="none")),
    Row("10 Fixed δ and τ", 102.0, delta=PAPERS_DELTA, noise=1.0),
    Row("11 Fixed δ", 102.2, delta=PAPERS_DELTA),
    Row("12 Mean field", 55.0, replace(PAPERS, pattern="diagonal")),
    Row(
        "13 Banded covariance",
        56.4,
        replace(PAPERS, pattern="band", neighbours=10, factor="covariance"),
    ),
    Row("14 Laplace (the mode)", 98.9, fespde.MAP(tolerance=0), delta=0.06, noise=1.0),
    Row("Baseline, 5% noise", None, noise_in_data=0.05),
]
DIAGNOSTICS = {"error": "ε_pm", "residual": "ε_pred", "tau": "τ", "delta": "δ"}


class BudgetSpent(Exception):
    pass


def history(row, space):
    """The row's records, up to the budget."""
    data, level = shell_problem.velocities(space, row.noise_in_data)
    told = row.noise and row.noise * level
    model = shell_problem.darcy(space, [replace(data, noise=told)])
    if row.kappa2:
        prior = fespde.Matern(space, kappa2=row.kappa2, delta=row.delta, mean=0.1)
    else:
        prior = fespde.Laplacian(space, row.delta, mean=0.1)
    errors, records = shell_problem.error_meter(model), []

    def progress(stage, record):
        if record["gradient_evaluations"] > options.gradients:
            raise BudgetSpent
        noise = record.get("noise", told)
        if noise and "misfit" in record:
            residual = record["misfit"] * noise / np.sqrt(np.mean(data.values**2))
            records.append({"delta": row.delta, **record, "tau": noise**-2, "residual": residual})

    with suppress(BudgetSpent):
        fespde.infer(prior, model, row.method, progress=progress, monitor=errors)
    print(f"{row.label}: error {records[-1]['error']:.1%}", flush=True)
    return records


def draw(histories, path):
    figure = Figure(figsize=(13, 8), layout="constrained")
    for axes, (key, label) in zip(figure.subplots(2, 2).flat, DIAGNOSTICS.items(), strict=True):
        for i, (row, records) in enumerate(zip(ROWS, histories, strict=True)):
            curve = np.transpose([(r["gradient_evaluations"], r[key]) for r in records])
            axes.semilogy(*curve, color=f"C{i % 8}", ls="-" if i < 8 else "--", label=row.label)
        axes.set(xlabel="gradients", ylabel=label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=110)


world = MPI.COMM_WORLD
space = fespde.FieldSpace(fespde.shell(options.refinement, comm=MPI.COMM_SELF), degree=2)
shares = world.gather([history(row, space) for row in ROWS[world.rank :: world.size]])
if world.rank == 0:
    histories = [shares[i % world.size][i // world.size] for i in range(len(ROWS))]
    options.output.mkdir(parents=True, exist_ok=True)
    draw(histories, options.output / "diagnostics.png")
    keys = ["error", "identifiable_error", "residual", "tau", "delta"]
    with (options.output / "table.csv").open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["row", "papers_error_percent", *keys])
        for row, records in zip(ROWS, histories, strict=True):
            table.writerow([row.label, row.papers_error, *(f"{records[-1][k]:.3g}" for k in keys)])
    print((options.output / "table.csv").read_text(encoding="utf-8"))
    print(f"See {options.output / 'diagnostics.png'}")
