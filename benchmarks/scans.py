"""What a scan of 50,000 rays costs: its set-up, learning a Matérn prior's values, and a fit."""

import time

import numpy as np

import fespde
from fespde.solvers import Radon

DETECTORS, VIEWS, NOISE = 250, np.arange(200) * 1.8, 0.05
FAN = {"source_to_axis": 3.0, "source_to_detector": 6.0, "spacing": 4.2 / DETECTORS}


def timed(name, function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    print(f"{name}: {time.process_time() - start:.2f} CPU seconds", flush=True)
    return result


def scan(values, noise=None, **beam):
    return [fespde.Observations.of_sinogram(values.reshape(DETECTORS, -1), VIEWS, noise, **beam)]


space = fespde.FieldSpace(fespde.rectangle([[-1, 1]] * 2, 63, "quadrilateral"))
blank, rng = np.zeros(DETECTORS * len(VIEWS)), np.random.default_rng(0)
timed("first set-up, which loads the kernels", Radon, space, scan(blank, spacing=1.0))
timed("parallel set-up", Radon, space, scan(blank, spacing=2 / DETECTORS))
fan = timed("fan set-up", Radon, space, scan(blank, **FAN))

prior = fespde.Matern(space, range=0.4, std=1.0, mean=1.0)
values = rng.normal(fan.predict(prior.sample(rng, 1)[:, 0]).values, NOISE)
model = Radon(space, scan(values, **FAN))
summary = timed("learning", fespde.infer, fespde.Matern(space), model, fespde.MAP()).summary
print(summary.converged, summary.iterations, summary.learned, flush=True)
model = Radon(space, scan(values, NOISE, **FAN))
timed("the mode, with the values given", fespde.infer, prior, model, fespde.MAP())
timed("the mode and error bars, with the values given", fespde.infer, prior, model)
