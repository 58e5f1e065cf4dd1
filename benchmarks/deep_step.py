"""The cost of one step of the determinant-free sampler, on the upsampling of a square and a circle.

The problem and the prior are those of Latz, Teckentrup and Urbainczyk. A step's cost includes its
share of the preconditioner and of the draws of the field.
"""

import argparse
import time

import numpy as np
from mpi4py import MPI

import fespde
from fespde.inference.core.evaluator import Evaluator
from fespde.inference.core.run import Costs, Run
from fespde.inference.core.target import Target
from fespde.inference.layered.chains import DRAWS, Chains
from fespde.inference.layered.data import Data
from fespde.inference.layered.samplers import STEPS, DeterminantFree, Shared
from fespde.inference.learning.hyperprior import Hyperprior
from fespde.models.likelihood import Likelihood
from fespde.solvers import Direct


def upsampling(pixels, alpha):
    space = fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], pixels - 1))
    ticks = np.linspace(0, 1, pixels)[2::4]
    x, y = (each.ravel() for each in np.meshgrid(ticks, ticks))
    square = 0.5 * ((np.minimum(x, y) >= 0.1) & (np.maximum(x, y) <= 0.6))
    values = np.random.default_rng(0).normal(
        np.where(np.hypot(x - 0.6, y - 0.6) <= 0.25, 1, square), 0.02
    )
    model = Direct(space, [fespde.Observations(np.column_stack([x, y]), values, "field", 0.02)])
    # The paper scales κ² with ν, so its ranges √(24 / κ²) are the same for every α.
    longest, usual, shortest, hidden = np.sqrt(24 / np.array([50, 200, 1e4, 1500]))
    layers = {"smoothness": alpha - 1, "hidden_smoothness": alpha - 1, "hidden_range": hidden}
    link = {"contrast": 1.0, "shortest": shortest, "longest": longest, "clip": True}
    return fespde.Deep(space, usual, values.std(), mean=values.mean(), **layers, **link), model


def measure(prior, model, iterations):
    """Each iteration's CPU seconds a step, and its record. The step size adapts all the while."""
    evaluator, run = Evaluator(model, Costs(), MPI.COMM_SELF), Run()
    target = Target(prior.given(prior.hidden.mean), Likelihood.of(model.observations), evaluator)
    values, tolerance = Hyperprior.about(target, run.rng("values")), fespde.LayerMCMC().tolerance
    shared = Shared(prior, Data(target), values, tolerance)
    chain = Chains.start(shared, 1, run.rng("starts"))
    for iteration in range(1, iterations + 1):
        start, rng = time.process_time(), run.rng("steps", iteration)
        chain, draws = chain.advance(shared, DeterminantFree, rng, gain=0.2 / iteration**0.5)
        yield (time.process_time() - start) / (DRAWS * STEPS), draws.record


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, nargs="+", default=[64, 128, 256])
    parser.add_argument("--alpha", type=float, default=3.0)
    parser.add_argument("--iterations", type=int, default=2, help="of 100 steps each")
    options = parser.parse_args()
    for pixels in options.pixels:
        for seconds, found in measure(*upsampling(pixels, options.alpha), options.iterations):
            if MPI.COMM_WORLD.rank == 0:
                print(
                    f"{pixels}², α = {options.alpha:g}: {seconds:.3f} CPU seconds a step,"
                    f" {found['lsqr_iterations']:.1f} iterations,"
                    f" {found['acceptance']:.0%} accepted at β = {found['step']:.2g}",
                    flush=True,
                )
