"""The benchmark of Aristoff and Bangerth: 64 conductivities from 169 values of the solution.

    mpirun -n 2 python benchmarks/aristoff_bangerth.py

−∇·(θ∇u) = 10 on the unit square, with u = 0 on its boundary, by Q1 elements on 32×32 squares. θ is
constant on 8×8 blocks, and the field is ln θ at their centres. Each rank runs one chain.
"""

import argparse
import sys
from pathlib import Path

import firedrake
import numba
import numpy as np
from arviz_stats.base import array_stats
from mpi4py import MPI
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.linalg import lapack

import fespde

DATA = Path(__file__).parent.parent.parent / "shared" / "data" / "laplace_benchmark"
BLOCKS, CELLS, SOURCE, NOISE = 8, 32, 10.0, 0.05
# The published posterior means of θ, for the blocks that are tightly known.
PUBLISHED = {
    **{2: 0.9774, 3: 0.8820, 4: 0.9719, 5: 0.9478, 6: 1.0853, 9: 0.09372, 10: 0.11580},
    **{15: 1.0815, 23: 0.9499, 31: 0.9888, 39: 0.9878, 47: 0.9142, 55: 0.9335, 63: 1.5998},
}


@numba.njit(fastmath={"contract", "reassoc"}, error_model="numpy")
def factorise(bands):
    """Cholesky in place, where row j holds the matrix's column j from the diagonal down.

    Padding gives the loops a fixed length, which makes this twice as fast as LAPACK.
    """
    padded = np.zeros((len(bands) + CELLS, 2 * CELLS + 1))
    for j in range(len(bands)):
        for i in range(CELLS + 1):
            entry = bands[j, i]
            for k in range(CELLS):
                entry -= padded[j + k, CELLS - k] * padded[j + k, CELLS - k + i]
            bands[j, i] = entry
        scale = 1 / np.sqrt(bands[j, 0])
        for i in range(CELLS + 1):
            padded[j + CELLS, i] = bands[j, i] = scale * bands[j, i]
    return bands


class Membrane:
    """The PDE on its 31×31 inner nodes, as a function of ln θ with x fastest."""

    def __init__(self):
        inner, side = CELLS - 1, CELLS // BLOCKS
        ticks = np.arange(1, 14) / 14
        self.sensors = np.array([(x, y) for x in ticks for y in ticks])
        self.hats = np.maximum(1 - np.abs(CELLS * ticks[:, None] - np.arange(1, CELLS)), 0)
        self.load = np.full(inner**2, SOURCE / CELLS**2)

        # One block's stiffness for θ = 1, and each block's nodes, with −1 on the boundary.
        left, right = np.eye(side, side + 1), np.eye(side, side + 1, 1)
        K = (right - left).T @ (right - left)
        M = (right + left).T @ (right + left) / 4 + K / 12
        self.stiffness = np.kron(K, M) + np.kron(M, K)
        numbers = np.pad(np.arange(inner**2).reshape(inner, inner), 1, constant_values=-1)
        windows = sliding_window_view(numbers, (side + 1, side + 1))[::side, ::side]
        self.nodes = windows.swapaxes(0, 1).reshape(BLOCKS**2, -1)

        # The matrix that takes θ to the bands of the whole stiffness.
        row, column = self.nodes[:, :, None], self.nodes[:, None, :]
        block, i, j = np.nonzero((row >= column) & (column >= 0) & (self.stiffness != 0))
        places = self.nodes[block, j] * CELLS + self.nodes[block, i]
        shape = (inner**2 * (CELLS + 1), BLOCKS**2)
        self.bands = sparse.csc_array((self.stiffness[i, j], (places, block)), shape)
        self.field = None

    def predict(self, field):
        self.field = field
        self.factor = factorise((self.bands @ np.exp(field)).reshape(-1, CELLS + 1))
        self.state = self._solve(self.load)
        return self.hats @ self.state[:-1].reshape(CELLS - 1, -1) @ self.hats.T

    def adjoint(self, field, weights):
        if not np.array_equal(field, self.field):
            self.predict(field)
        dual = self._solve((self.hats.T @ weights.reshape(len(self.hats), -1) @ self.hats).ravel())
        return -np.exp(field) * np.vecdot(dual[self.nodes], self.state[self.nodes] @ self.stiffness)

    def _solve(self, load):
        """The solution, followed by its value on the boundary."""
        return np.append(lapack.dpbtrs(self.factor.T, load, lower=1)[0], 0.0)


def problem(folder, comm):
    """The prior, the model, and the node that holds each block."""
    centres = [0.5 / BLOCKS, 1 - 0.5 / BLOCKS]
    space = fespde.FieldSpace(fespde.rectangle([centres, centres], BLOCKS - 1, comm=comm))
    membrane = Membrane()
    blocks = (fespde.NumPyModel.points(space) * BLOCKS).astype(int) @ [1, BLOCKS]
    order = np.argsort(blocks)
    measured = np.loadtxt(folder / "measurements.txt")
    model = fespde.NumPyModel(
        space,
        [fespde.Observations(membrane.sensors, measured, "deflection", NOISE)],
        predict=lambda x: membrane.predict(x[order]),
        adjoint=lambda x, weights: membrane.adjoint(x[order], weights)[blocks],
    )
    nodes = np.argsort((space.points * BLOCKS).astype(int) @ [1, BLOCKS])
    return fespde.Independent(space, 2.0, mean=4.0), model, nodes


def test_vector_errors(folder, model, nodes):
    """The largest relative errors of the outputs and of the log-likelihood."""
    errors, field = [], np.empty(BLOCKS**2)
    for path in sorted(folder.glob("input.*.txt")):
        stem = path.stem.replace("input", "output")
        z, expected = (np.loadtxt(folder / f"{stem}.{end}.txt") for end in ("z", "loglikelihood"))
        field[nodes] = np.log(np.loadtxt(path))
        values = model.predict(field).values
        likelihood = -np.sum((values - model.observations[0].values) ** 2) / (2 * NOISE**2)
        errors.append([np.abs(values / z - 1).max(), abs(likelihood / expected - 1)])
    return np.max(errors, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=DATA, help="the benchmark's files")
    parser.add_argument("--ess", type=float, default=1500)
    parser.add_argument("--max-iterations", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not options.data.is_dir():
        sys.exit(f"{options.data} does not exist. Name the benchmark's folder with --data.")

    ensemble = firedrake.Ensemble(MPI.COMM_WORLD, 1)
    prior, model, nodes = problem(options.data, ensemble.comm)
    method = fespde.MCMC(
        chains=max(2, MPI.COMM_WORLD.size),
        max_iterations=options.max_iterations,
        ess=options.ess,
        samples=40_000,
    )
    posterior = fespde.infer(prior, model, method, seed=options.seed, ensemble=ensemble)
    if MPI.COMM_WORLD.rank > 0:
        return

    outputs, likelihood = test_vector_errors(options.data, model, nodes)
    print(f"test vectors: outputs to {outputs:.1e}, log-likelihoods to {likelihood:.1e}")
    draws = np.exp(posterior.samples[nodes])
    theta, chance = draws.mean(axis=1), array_stats.mcse(draws[:, None, :])
    errors = {block: theta[block] / mean - 1 for block, mean in PUBLISHED.items()}
    print("block  published      found   error  standard error")
    for block, error in errors.items():
        means = f"{PUBLISHED[block]:11.5f}{theta[block]:11.5f}"
        print(f"{block:5}{means}{error:+8.2%}{chance[block] / theta[block]:16.2%}")
    summary = posterior.summary
    print(summary.error_bars, *(check.message for check in summary.checks), sep="\n")
    print(f"{summary.gradient_evaluations:,} gradients in {summary.seconds['total']:.0f} s")
    print(f"largest error {max(map(abs, errors.values())):.2%}")


if __name__ == "__main__":
    main()
