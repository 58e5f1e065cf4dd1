"""Find plastic and metal in a tank of salt water, from the voltages on 16 electrodes.

The electrodes have a width and a contact impedance, and the instrument's gains are a little off.
A scan of the water alone cancels most of that. Lengths are in metres, and currents in amperes.
"""

import argparse
from pathlib import Path

import numpy as np

import fespde
from fespde.solvers import Resistivity, Scan

RADIUS, DEPTH, ELECTRODES = 0.14, 0.07, 16
WATER, PLASTIC, METAL, CONTACT, NOISE = 30.0, 3e4, 0.3, 0.05, 2e-4
ADJACENT = np.eye(ELECTRODES) - np.roll(np.eye(ELECTRODES), 1, axis=1)
CURRENTS = 1e-3 * ADJACENT


def tank(cells, degree=1):
    return fespde.FieldSpace(fespde.disc(RADIUS, cells, electrodes=ELECTRODES), degree)


def truth(points):
    """A plastic bar and a metal rod."""
    x, y = points.T
    bar = (np.abs(x + 0.045) < 0.025) & (np.abs(y - 0.02) < 0.05)
    rod = np.hypot(x - 0.06, y + 0.04) < 0.03
    return np.log(np.select([bar, rod], [PLASTIC, METAL], WATER))


def measure(rng):
    """With the objects and without, on a finer mesh than the one that inference sees."""
    fine, blank = tank(40, degree=0), Scan(np.zeros_like(ADJACENT), CURRENTS, ADJACENT)
    contacts = CONTACT * rng.lognormal(0, 0.2, ELECTRODES)
    model = Resistivity.of_scan(fine, blank, contact=contacts, thickness=DEPTH)
    gains = rng.normal(1, 0.005, ELECTRODES)
    exact = [model.predict(fine.interpolate(field)).values for field in (truth, np.log(WATER))]
    return rng.normal(gains * np.reshape(exact, (2, *ADJACENT.shape)), NOISE)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/impedance"))
parser.add_argument("--cells", type=int, default=16, help="cells along the radius")
parser.add_argument("--seed", type=int, default=0, help="of the instrument's faults and noise")
options = parser.parse_args()
voltages, reference = measure(np.random.default_rng(options.seed))
scan, space = Scan(voltages, CURRENTS, ADJACENT, reference), tank(options.cells)

smooth = fespde.Joint(resistivity=fespde.Matern(space), contact=fespde.Scalar(positive=True))
model = Resistivity.of_scan(smooth.space, scan, thickness=DEPTH)
water, contact = np.log(model.background["resistivity"]), model.background["contact"]
phases = fespde.LevelSet(
    fespde.Matern(space, range=0.12, smoothness=2),
    [water - 4, water, water + 4],
    thresholds=[-1.5, 1.5],
    sharpness=3,
)
prior = fespde.Joint(resistivity=phases, contact=fespde.Scalar(contact, 0.3, positive=True))
posterior = fespde.infer(prior, model, fespde.Laplace(optimizer="gauss-newton"), progress=True)

fespde.save(posterior, options.output)
# An edge is soft, and a current sees it about where the resistivity is 3 times the water's, or ⅓.
change, true = posterior.main.samples - water, space.interpolate(truth) - np.log(WATER)
plastic, metal = (np.mean(sign * change > np.log(3), axis=1) for sign in (1, -1))
fields = {
    "true change in ln resistivity": true,
    "mean change": posterior.main.mean - water,
    "std": posterior.main.std,
    "probability of metal": metal,
    "probability of water": 1 - metal - plastic,
    "probability of plastic": plastic,
}
picture = options.output / "phases.png"
fespde.plot(space, fields, picture, sensors=model.electrodes, same_scale=list(fields)[:2])
wrong = space.average(1.0 * (1 * (plastic > 0.5) - (metal > 0.5) != np.sign(true)))
if space.comm.rank == 0:
    print(posterior.summary)
    print(f"The empty tank gives {np.exp(water):.1f} Ω m, and the water has {WATER:g}.")
    print(f"The likeliest phase is wrong in {wrong:.1%} of the area.")
    print(f"See {picture} and {options.output / 'report.html'}")
