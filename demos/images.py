"""Restore damaged pictures with isotropic, anisotropic and regional Matérn priors.

These are the three experiments of Brown, Bardsley and Cui, on two of scikit-image's pictures and
a generated one. Every hyperparameter is learned from the damaged picture, by variograms.
"""

import argparse
from dataclasses import replace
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


def strata(degrees):
    """Sandstone: gently folded layers of random shades, and some grain."""
    rng, turn = np.random.default_rng(degrees % 180), np.exp(-1j * np.radians(degrees))
    place = (grid.points @ [1, 1j] * turn).reshape(grid.shape)
    shades = ndimage.gaussian_filter1d(rng.normal(size=1000), 0.8)
    depth = place.imag + 1.5 * np.sin(place.real / 12)
    layers = ndimage.map_coordinates(shades / shades.std(), [depth], mode="grid-wrap")
    return 0.5 + 0.15 * layers + 0.05 * ndimage.gaussian_filter(rng.normal(size=grid.shape), 1)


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
    damaged = damage(truth := np.where(top, strata(-25), strata(55)), 0.6)

    def by_region(masks, anisotropic=True):
        """Each region's prior is its data's variogram, and its noise that variogram's nugget."""
        regions, sets = {}, []
        for name, mask in masks.items():
            observations = grid.observations(np.where(mask, damaged, np.nan), name=name)
            fit = fespde.fit_variogram(observations, anisotropic=anisotropic)
            values = {"range": fit.range, "angle": fit.angle, "std": fit.std, "mean": fit.mean}
            regions[name] = {"where": grid.field(mask), **values}
            sets.append(replace(observations, noise=fit.noise))
        prior = fespde.Regional(grid.space, regions)
        return grid.pixels(fespde.infer(prior, Direct(grid.space, sets), fespde.MAP()).mean)

    whole = {"whole": top | ~top}
    results = {"isotropic": by_region(whole, anisotropic=False), "anisotropic": by_region(whole)}
    return truth, damaged, results | {"regional": by_region({"top": top, "bottom": ~top})}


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
