"""Restore damaged pictures with isotropic, anisotropic and regional Matérn priors.

These are the three experiments of Brown, Bardsley and Cui, on pictures that come with
scikit-image. Every hyperparameter is learned from the damaged picture, by variograms.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import ndimage
from skimage import data, transform

import fespde
from fespde.solvers import Blur, Direct

NOISE, BLUR = 0.01, 0.8


def damage(picture, missing):
    rng = np.random.default_rng(0)
    damaged = rng.normal(picture, NOISE)
    damaged[rng.random(picture.shape[:2]) < missing] = np.nan
    return damaged


def wall(degrees):
    turned = transform.rotate(data.brick(), degrees, order=3)[176:336, 176:336]
    return transform.resize(turned, grid.shape, anti_aliasing=True)


def restore(damaged, anisotropic=False, blur=None):
    observations = [grid.observations(damaged)]
    model = Blur(grid.space, observations, blur) if blur else Direct(grid.space, observations)
    return grid.pixels(fespde.iterate_variogram(model, anisotropic=anisotropic).field)


def isotropic():
    truth = transform.resize(data.astronaut()[10:230, 115:335], grid.shape, anti_aliasing=True)
    damaged = damage(ndimage.gaussian_filter(truth, (BLUR, BLUR, 0), mode="nearest"), 0.4)
    channels = [restore(damaged[:, :, k], blur=BLUR) for k in range(3)]
    return truth, damaged, {"isotropic": np.dstack(channels)}


def anisotropic():
    damaged = damage(truth := wall(-35), 0.6)
    return truth, damaged, {"isotropic": restore(damaged), "anisotropic": restore(damaged, True)}


def regional():
    rows, columns = np.indices(grid.shape) / grid.shape[0]
    top = rows < 0.35 + 0.3 * columns
    damaged = damage(truth := np.where(top, wall(-65), wall(20)), 0.6)

    def shape(where, anisotropic=True):
        observations = grid.observations(np.where(where, damaged, np.nan))
        fit = fespde.fit_variogram(observations, anisotropic=anisotropic)
        return {"range": fit.range, "angle": fit.angle}

    masks = {"top": top, "bottom": ~top}
    regions = {name: {"where": grid.field(mask), **shape(mask)} for name, mask in masks.items()}
    # The std, the mean and the noise are left out, so marginal likelihood learns them.
    priors = {
        "isotropic": fespde.Matern(grid.space, **shape(True, anisotropic=False)),
        "anisotropic": fespde.Matern(grid.space, **shape(True)),
        "regional": fespde.Regional(grid.space, regions),
    }
    model = Direct(grid.space, [grid.observations(damaged)])
    modes = {name: fespde.infer(prior, model, fespde.MAP()).mean for name, prior in priors.items()}
    return truth, damaged, {name: grid.pixels(mode) for name, mode in modes.items()}


def draw(path, truth, damaged, results):
    errors = {name: np.abs(result - truth).mean() for name, result in results.items()}
    print(f"{path}: mean absolute errors", ", ".join(f"{k} {e:.4f}" for k, e in errors.items()))
    panels = {"truth": truth, "data": np.nan_to_num(damaged)}
    panels |= {f"{name}: error {errors[name]:.4f}": result for name, result in results.items()}
    figure = Figure(figsize=(3 * len(panels), 3.3), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels.clip(0, 1), cmap="gray", vmin=truth.min(), vmax=truth.max())
        axes.set(title=title, xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


EXPERIMENTS = {each.__name__: each for each in (isotropic, anisotropic, regional)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("experiment", nargs="?", choices=EXPERIMENTS, help="by default, all")
parser.add_argument("-o", "--output", type=Path, default=Path("output/images"))
parser.add_argument("--pixels", type=int, default=64, help="pixels along each side")
options = parser.parse_args()
grid = fespde.PixelGrid((options.pixels, options.pixels))
for name in [options.experiment] if options.experiment else EXPERIMENTS:
    outcome = EXPERIMENTS[name]()
    if MPI.COMM_WORLD.rank == 0:
        draw(options.output / f"{name}.png", *outcome)
