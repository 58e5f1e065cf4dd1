"""Shepp-Logan at 511² pixels from 45 angles, as in Emzir, Lasanen, Purisha, Roininen and Särkkä.

scikit-image makes the data, by turning the image and summing its columns. They get white noise of
0.2. The prior's values are learned, so the truth serves for the score alone.
"""

import argparse
import resource
import time

import numpy as np
from skimage import data, transform

import fespde
from fespde.solvers import Radon

ANGLES, NOISE = np.arange(0, 180, 4), 0.2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--pixels", type=int, default=511, help="along each side; an odd number")
parser.add_argument("-o", "--output", help="a PNG file for the truth, the baseline and the result")
options = parser.parse_args()

grid = fespde.PixelGrid((options.pixels, options.pixels))
truth = transform.resize(data.shepp_logan_phantom(), grid.shape)
sinogram = np.random.default_rng(0).normal(transform.radon(truth, ANGLES), NOISE)

# Learning takes thousands of solves, so it is done on a mesh of an eighth of the resolution. The
# noise that is learned there includes that mesh's error.
cells = options.pixels // 8
coarse = fespde.FieldSpace(fespde.rectangle(grid.space.mesh.bounds, cells, "quadrilateral"))
rays = fespde.Observations.of_sinogram(sinogram, ANGLES)
first = fespde.infer(fespde.Matern(coarse), Radon(coarse, [rays]), fespde.MAP(), progress=True)
learned = {name: each.value for name, each in first.summary.learned.items()}
print(f"{learned} after {time.process_time():.0f} CPU seconds", flush=True)

rays = fespde.Observations.of_sinogram(sinogram, ANGLES, learned.pop("noise"))
prior, model = fespde.Matern(grid.space, **learned), Radon(grid.space, [rays])
posterior = fespde.infer(prior, model, fespde.MAP(), progress=True)
print(posterior.summary)

images = {
    "scikit-image's back-projection": transform.iradon(sinogram, ANGLES),
    "Matérn": grid.pixels(posterior.mean),
}
for name, image in images.items():
    error = np.linalg.norm(image - truth)
    print(f"{name}: PSNR {20 * np.log10(options.pixels / error):.2f} dB, L2 error {error:.1f}")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"{time.process_time():.0f} CPU seconds, {peak:.1f} GB")
if options.output:
    fespde.write_image(options.output, np.hstack([truth, *images.values()]))
