"""The experiments of "Inhomogeneous priors for Bayesian inverse problems".

That paper is by Afkham, Soto, Karamehmedović and Roininen. Each experiment draws one picture.
"""

import argparse
from pathlib import Path

from mpi4py import MPI
from symbols_line import denoising, parametrix
from symbols_plane import samples, tomography, uncertainty

EXPERIMENTS = {f.__name__: f for f in (parametrix, denoising, samples, tomography, uncertainty)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("experiment", nargs="?", choices=EXPERIMENTS, help="by default, all")
parser.add_argument("-o", "--output", type=Path, default=Path("output/symbols"))
parser.add_argument("--full", action="store_true", help="at the paper's size")
options = parser.parse_args()

world = MPI.COMM_WORLD
options.output.mkdir(parents=True, exist_ok=True)
# The problems are small, so each rank takes whole experiments.
names = [options.experiment] if options.experiment else list(EXPERIMENTS)
for name in names[world.rank :: world.size]:
    figure, findings = EXPERIMENTS[name](options.full)
    figure.savefig(path := options.output / f"{name}.png", dpi=110)
    print(path, *findings, sep="\n  ", flush=True)
