"""Find the sand in a silty aquifer from the heads in 50 wells and the cores of 13 of them.

A level set knows that there are two facies. A Matérn prior, with all its values learned, does not.
Lengths are in metres, and the field is the natural log of the conductivity.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

import fespde
from fespde.solvers import Darcy

SILT, SAND = 0.0, 3.0
HEAD_NOISE, CORE_NOISE = 0.02, 0.5


def aquifer(space, observations):
    return Darcy(space, observations, pressure={"west": 52.0, "east": 50.0})


def truth(points):
    """A meandering channel, and a lens on the southern edge."""
    x, y = points.T / 1000
    channel = np.abs(y - 0.55 - 0.22 * np.sin(3.6 * x)) < 0.16
    return np.where(channel | (np.hypot((x - 0.45) / 1.6, y - 0.12) < 0.17), SAND, SILT)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("output/facies"))
parser.add_argument("--cells", type=int, default=24, help="cells from south to north")
parser.add_argument("--seed", type=int, default=0, help="of the wells' places and the noise")
parser.add_argument("--nuts", action="store_true", help="sample by NUTS; try it with --cells 16")
options = parser.parse_args()
space, fine = (
    fespde.FieldSpace(fespde.rectangle([[0, 2000], [0, 1000]], [2 * n, n]))
    for n in (options.cells, 3 * options.cells)
)

# The heads come from a finer mesh than the one that inference sees.
rng = np.random.default_rng(options.seed)
wells = 200 * (np.mgrid[:10, :5].reshape(2, -1).T + rng.uniform(0.1, 0.9, (50, 2)))
heads = fespde.Observations(wells, np.zeros(50), "pressure", HEAD_NOISE, "heads")
exact = aquifer(fine, [heads]).predict(fine.interpolate(truth)).values
heads = replace(heads, values=rng.normal(exact, HEAD_NOISE))
logs = rng.normal(truth(wells[::4]), CORE_NOISE)
model = aquifer(space, [heads, fespde.Observations(wells[::4], logs, "field", CORE_NOISE, "cores")])

smooth = fespde.infer(fespde.Matern(space), model)
prior = fespde.LevelSet(fespde.Matern(space, smoothness=2), [SILT, SAND], sharpness=6)
method = (
    fespde.MCMC(sampler="nuts", chains=2, warmup=6, r_hat=1.1, ess=50) if options.nuts else None
)
posterior = fespde.infer(prior, model, method, progress=True)

fespde.save(posterior, options.output)
true, sand = space.interpolate(truth), posterior.fields["probability of phase 2"]
fields = {
    "truth": true,
    "Matérn: mean": smooth.mean,
    "level set: mean": posterior.mean,
    "level set: a sample": posterior.samples[:, 0],
    "level set: std": posterior.std,
    "probability of sand": sand,
}
picture = options.output / "comparison.png"
fespde.plot(space, fields, picture, sensors=wells, same_scale=list(fields)[:4])

lines = [str(posterior.summary)]
for name, result in {"Matérn": smooth, "Level set": posterior}.items():
    error = np.sqrt(space.average((result.mean - true) ** 2))
    wrong = space.average((result.exceedance((SILT + SAND) / 2) > 0.5) != (true == SAND))
    lines.append(f"{name}: rms error {error:.2f}; the wrong facies in {wrong:.1%} of the area")
if space.comm.rank == 0:
    print(*lines, f"See {picture} and {options.output / 'report.html'}", sep="\n")
