"""Time a Darcy gradient, the yardstick, and the same gradient in plain Firedrake and pyadjoint.

    mpirun -n 2 python benchmarks/gradient.py --refinement 4

A gradient is a forward and an adjoint solve at a fresh rough sample. The yardstick is one serial
SciPy product with the field's mass matrix.
"""

import argparse
import resource
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from mpi4py import MPI
from scipy import sparse

import fespde
from fespde.solvers import Darcy

sys.path.append(str(Path(__file__).resolve().parents[1] / "demos"))
import shell_problem
from plain_firedrake import plain_gradient

COMM = MPI.COMM_WORLD
REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "data" / "shell_velocities.csv"


def timed(action, *arguments):
    COMM.barrier()
    start = perf_counter()
    result = action(*arguments)
    COMM.barrier()
    return perf_counter() - start, result


def report(name, text):
    if COMM.rank == 0:
        print(f"{name:<34}{text}", flush=True)


def yardstick(space):
    indptr, indices, data = space.mass.getValuesCSR()
    blocks = COMM.gather(
        sparse.csr_array((data, indices, indptr), (len(indptr) - 1, space.unknowns))
    )
    mass = sparse.vstack(blocks, format="csr") if COMM.rank == 0 else None
    x = np.ones(space.unknowns)
    return np.median([timed(lambda: None if mass is None else mass @ x)[0] for _ in range(15)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--refinement", type=int, default=4)
    parser.add_argument("--tolerance", type=float, default=1e-4)
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--exact", action="store_true", help="do not lump the system")
    parser.add_argument("--alone", action="store_true", help="leave out plain Firedrake")
    parser.add_argument("--tetrahedra", action="store_true", help="a cube in place of the shell")
    options = parser.parse_args()

    if options.tetrahedra:
        cells = round(33 * 2.0 ** (options.refinement - 4))
        mesh = fespde.box([[-1, 1]] * 3, [cells] * 3, "tetrahedron")
        pressure = dict.fromkeys(mesh.boundaries, 0.0)
    else:
        mesh, pressure = fespde.shell(options.refinement), {"outer": 0.0}
    space, points = fespde.FieldSpace(mesh, 2), shell_problem.sensor_points()
    sensors = [fespde.Observations(points, np.zeros_like(points), "velocity")]
    seconds, model = timed(
        lambda: Darcy(space, sensors, source=1.0, pressure=pressure, lumped=not options.exact)
    )
    report("unknowns", f"{space.unknowns:,} on {COMM.size} rank(s)")
    report("model set-up", f"{seconds:.1f} s")

    rng, mean = np.random.default_rng(0), space.interpolate(shell_problem.true_field)
    clean = model.predict(mean, options.tolerance).values
    data = clean + 0.1 * np.sqrt(np.mean(clean**2)) * rng.standard_normal(len(clean))
    if REFERENCE.exists() and not options.tetrahedra:
        table = np.loadtxt(REFERENCE, delimiter=",", skiprows=1)
        velocity = model.solve(mean, 1e-6)[0]
        probe = fespde.Probe(velocity.function_space(), table[:, :3])
        gap = probe.evaluate(velocity.dat.data_ro.ravel()) - table[:, 3:].ravel()
        report(
            "gap to the authors' velocities",
            f"{np.linalg.norm(gap) / np.linalg.norm(table[:, 3:]):.2%}",
        )

    def gradient(field):
        prediction = model.predict(field, options.tolerance)
        return prediction.adjoint((prediction.values - data)[:, None])[:, 0]

    samples = (mean[:, None] + 0.2 * space.white_noise(rng, options.samples + 1)).T.copy()
    ours = gradient(samples[0])  # also loads the compiled kernels
    seconds = np.mean([timed(gradient, sample)[0] for sample in samples[1:]])
    products = {}
    if not options.exact:
        prediction = model.predict(mean, options.tolerance)
        for count in (1, 8, 32):
            batch = space.white_noise(rng, count)
            products[count] = timed(lambda v: prediction.adjoint(prediction.tangent(v)), batch)[0]
    memory = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    report("peak memory of all ranks", f"{memory:.1f} GB")
    unit = yardstick(space)
    report("yardstick", f"{unit:.4f} s")
    report("fespde gradient", f"{seconds:.3f} s = {seconds / unit:.1f} yardsticks")
    for count, each in products.items():
        report(f"JᵀJ product, in a batch of {count}", f"{each / count:.3f} s")

    if not (options.alone or options.tetrahedra):
        plain = plain_gradient(space, points, data, options.tolerance)
        theirs = plain(samples[0])  # compiles, and allocates the matrices
        slow = timed(plain, samples[1])[0]
        report("plain Firedrake gradient", f"{slow:.1f} s = {slow / seconds:.0f} times fespde's")
        dot = space.layout.dot
        cosine = dot(ours, theirs) / np.sqrt(dot(ours, ours) * dot(theirs, theirs))
        report("cosine between the two gradients", f"{cosine:.3f}")


if __name__ == "__main__":
    main()
