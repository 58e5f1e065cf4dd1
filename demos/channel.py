"""Find a sharp channel in an aquifer from heads and core samples, with a deep prior under Darcy."""

import argparse
from pathlib import Path

import numpy as np
from deep_cases import aquifer, channel, compare

import fespde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/channel"))
parser.add_argument("--full", action="store_true", help="on 128² cells, not 48²")
options = parser.parse_args()

cells = 128 if options.full else 48
space, fine = (fespde.FieldSpace(fespde.rectangle([[0, 1]] * 2, n * cells)) for n in (1, 2))
model, truth = aquifer(space, fine, np.random.default_rng(0)), space.interpolate(channel)
picture = options.output / "comparison.png"
for name, mean in compare(truth, model, picture, model.observations[0].points).items():
    absolute, square = space.average(abs(mean - truth)), space.average((mean - truth) ** 2)
    if space.comm.rank == 0:
        print(f"{name}: the error of ln k is {absolute:.3f} on average, and {square**0.5:.3f} rms")
if space.comm.rank == 0:
    print(f"See {picture}")
