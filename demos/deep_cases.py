"""The experiments of Latz, Teckentrup and Urbainczyk, and an aquifer, all on the unit square."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage import data, filters, metrics, transform

import fespde
from fespde.solvers import Darcy, Direct, Radon

NOISE = 0.02


class Image:
    """A space with a node at each pixel. An array of pixels has its first row at the bottom."""

    def __init__(self, size):
        self.size, self.spacing = size, 1 / (size - 1)
        self.space = fespde.FieldSpace(fespde.rectangle([[0, 1]] * 2, size - 1, "quadrilateral"))
        self.y, self.x = np.indices((size, size)) * self.spacing
        self._place = tuple(np.rint(self.space.points.T[::-1] / self.spacing).astype(int))

    def field(self, pixels):
        return pixels[self._place]

    def pixels(self, field):
        pixels = np.zeros((self.size, self.size))
        pixels[self._place] = field
        return self.space.comm.allreduce(pixels)

    def seen_at(self, known, values):
        points = np.column_stack([self.x[known], self.y[known]])
        return Direct(self.space, [fespde.Observations(points, values[known], "field", NOISE)])


def square_and_circle(x, y):
    square = (abs(x - 0.35) <= 0.25) & (abs(y - 0.35) <= 0.25)
    return np.where(np.hypot(x - 0.6, y - 0.6) <= 0.25, 1.0, 0.5 * square)


def corner_and_slope(x, y):
    return 1.0 * ((x < 0.5) & (y < 0.5)) + 0.5 * (x + y > 1.5)


def straight(x, y):
    return np.sign(x - 0.5)


def zigzag(x, y):
    return np.sign(x - 0.4 - 0.4 * abs(3 * y % 1 - 0.5))


def errors(pixels, truth):
    """The paper's measures. H1 adds the norm of the error's gradient to L2."""
    error = pixels - truth
    L2, slopes = np.sqrt(np.mean(error**2)), np.gradient(error, 1 / (len(truth) - 1))
    return {
        "L1": np.abs(error).mean(),
        "L2": L2,
        "H1": L2 + np.sqrt(np.mean(np.hypot(*slopes) ** 2)),
        "PSNR": 20 * np.log10(np.ptp(truth) / L2),
        "SSIM": metrics.structural_similarity(truth, pixels, data_range=np.ptp(truth)),
    }


def edge_scores(pixels, truth):
    """The share of wrong signs, and the F-score of Sobel's edges at their best threshold."""
    width = 2 * round(3 * len(truth) / 128) + 1  # the true edge is 6 pixels thick at 128
    edge = ndimage.maximum_filter(truth, width) > ndimage.minimum_filter(truth, width)
    hits = np.cumsum(edge.ravel()[np.argsort(-filters.sobel(pixels), axis=None)])
    score = np.max(2 * hits / (np.arange(1, edge.size + 1) + edge.sum()))
    return {"misclassified": np.mean(np.sign(pixels) != truth), "F-score": score}


def upsampling(image, rng, shape=square_and_circle):
    """Each experiment gives the true pixels, the model with its data, and the measures."""
    truth, known = shape(image.x, image.y), np.zeros(image.x.shape, bool)
    step = image.size // 32  # the paper's 32² values, at any size
    known[step // 2 :: step, step // 2 :: step] = True
    return truth, image.seen_at(known, rng.normal(truth, NOISE)), errors


def edges(image, rng, shape=zigzag):
    truth = shape(image.x, image.y)
    known = rng.permutation(truth.size).reshape(truth.shape) < 128**2 / 50
    return truth, image.seen_at(known, truth), edge_scores


def radon(image, rng):
    """An angle for every four pixels. The noise is relative to the sinogram's std."""
    truth = transform.resize(data.shepp_logan_phantom()[::-1], image.x.shape, anti_aliasing=True)
    angles = np.linspace(0, 180, image.size // 4, endpoint=False)
    blank, axis = np.zeros((image.size, len(angles))), (image.size - 1) / 2
    rays = fespde.Observations.of_sinogram(blank, angles, spacing=image.spacing, axis=axis)
    exact = Radon(image.space, [rays]).predict(image.field(truth)).values
    noise = NOISE * exact.std()
    rays = replace(rays, values=rng.normal(exact, noise), noise=noise)
    return truth, Radon(image.space, [rays]), errors


def channel(points):
    """The log permeability of a winding channel, 20 times as permeable as the rock about it."""
    x, y = points.T
    return 3.0 * (abs(y - 0.5 - 0.2 * np.sin(2 * np.pi * x)) < 0.09)


def aquifer(space, fine, rng, rows=12):
    """Heads and core samples from rows × rows wells, simulated on the space `fine`."""
    centres = np.indices((rows, rows)).reshape(2, -1).T + 0.5
    wells, blank = (centres + rng.uniform(-0.3, 0.3, centres.shape)) / rows, np.zeros(rows**2)
    sets = [fespde.Observations(wells, blank, *s) for s in (("pressure", 0.005), ("field", 0.1))]
    pressure = {"west": 1.0, "east": 0.0}
    exact = Darcy(fine, sets, pressure=pressure).predict(fine.interpolate(channel)).values
    pairs = zip(sets, np.split(exact, 2), strict=True)
    return Darcy(
        space, [replace(s, values=rng.normal(v, s.noise)) for s, v in pairs], pressure=pressure
    )


def compare(truth, model, path, sensors=None):
    """Infer under both priors, with every value learned, and draw. Gives the two means."""
    space = model.space
    prior, method = fespde.Matern(space), fespde.MAP()
    if isinstance(model, Radon):  # with no contrast this is stationary, and learns faster from rays
        prior, method = fespde.Deep(space, contrast=1e-6), fespde.MarginalLaplace(samples=8)
    stationary = fespde.infer(prior, model, method).mean
    deep = fespde.infer(fespde.Deep(space), model)
    means = {"stationary": stationary, "deep": deep.mean}
    fields = {"truth": truth, **means, "deep std": deep.std}
    fields["log₁₀ of the learned range"] = np.log10(deep.fields["range"])
    fespde.plot(space, fields, path, sensors=sensors, same_scale=["truth", *means])
    return means
