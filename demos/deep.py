"""Keep the edges of images with a deep prior: upsampling, edge detection and sparse-view CT.

These are the experiments of Latz, Teckentrup and Urbainczyk. Nothing is tuned: both priors learn
their values from the data.
"""

import argparse
from pathlib import Path

import numpy as np
from deep_cases import Image, compare, edges, radon, upsampling

EXPERIMENTS = {each.__name__: each for each in (upsampling, edges, radon)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("experiment", nargs="?", choices=EXPERIMENTS, help="by default, all")
parser.add_argument("-o", "--output", type=Path, default=Path("output/deep"))
parser.add_argument("--full", action="store_true", help="at the paper's size: 128², not 64²")
options = parser.parse_args()

image = Image(128 if options.full else 64)
for name in [options.experiment] if options.experiment else EXPERIMENTS:
    truth, model, measures = EXPERIMENTS[name](image, np.random.default_rng(0))
    means = compare(image.field(truth), model, picture := options.output / f"{name}.png")
    if name == "radon":
        means["FBP"] = model.filtered_back_projection()
    scores = {label: measures(image.pixels(mean), truth) for label, mean in means.items()}
    if image.space.comm.rank == 0:
        print(picture)
        for label, values in scores.items():
            print(f"  {label:10}", *(f" {key} {value:.4g}" for key, value in values.items()))
