"""The shell problem of Nitzler, Bergbauer, Koutsourelakis and Wall, for demos and benchmarks.

A unit source drives flow out of a ball with an impermeable void, and sensors read the velocity.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.polynomial.chebyshev import chebvander

import fespde
from fespde.solvers import Darcy


def true_field(points):
    """The log permeability: smooth waves, and a cube of constant value."""
    x, y, z = points.T
    phase = np.sqrt(2) / 3
    waves = np.sin(6 * x + phase) + np.cos(12 * y) + np.sin(6 * z)
    waves += np.cos(9 * z + phase) + np.sin(6 * z - phase)
    cube = (np.abs(x) <= 0.25) & (np.abs(y) <= 0.25) & (z >= -0.9) & (z <= -0.5)
    return np.where(cube, 0.5, np.tanh(waves * (y * z - 1)))


def sensor_points():
    """The 6,930 nodes of a coarser and thinner shell, moved off the faces of the cells."""
    return fespde.shell(2, radii=(0.35, 0.95), comm=MPI.COMM_SELF).data.points + 0.001


def darcy(space, observations=(), **options):
    """The flow model on a field space of `fespde.shell`. `options` go to `Darcy`."""
    return Darcy(space, observations, source=1.0, pressure={"outer": 0.0}, **options)


def velocities(space, noise, file=None):
    """Noisy readings, with the noise level left for inference to learn, and that level.

    `noise` is a fraction of the rms velocity. The exact values come from `file` if there is one.
    """
    if file:
        exact = fespde.read_observations(file, "velocity")
    else:
        points = sensor_points()
        exact = simulated(space, fespde.Observations(points, np.zeros_like(points), "velocity"))
    level = noise * np.sqrt(np.mean(exact.values**2))
    return replace(exact, values=np.random.default_rng(0).normal(exact.values, level)), level


def wells(space, count, noise=0.01):
    """Pressures at some of the sensors' points. `noise` is a fraction of their rms, and known."""
    rng = np.random.default_rng(1)
    points = rng.choice(sensor_points(), count, replace=False)
    exact = simulated(space, fespde.Observations(points, np.zeros(count), "pressure"))
    level = noise * np.sqrt(np.mean(exact.values**2))
    return replace(exact, values=rng.normal(exact.values, level), noise=level)


def simulated(space, sensors):
    values = darcy(space, [sensors]).predict(space.interpolate(true_field)).values
    return replace(sensors, values=values.reshape(sensors.values.shape))


def error_meter(model):
    """A function that gives a field's errors, relative to the truth's norm over the nodes.

    Velocities cannot see a function of the pressure that is added to the field. The identifiable
    error is what is left after taking out the best such polynomial of degree 12.
    """
    space, comm = model.space, model.space.comm
    truth = space.interpolate(true_field)
    pressure = space.interpolate(model.solve(truth)[1])
    unseen = chebvander(2 * pressure / comm.allreduce(pressure.max(), MPI.MAX) - 1, 12)
    gram, norm = comm.allreduce(unseen.T @ unseen), comm.allreduce(truth @ truth)

    def errors(field):
        error = field - truth
        seen = error - unseen @ np.linalg.solve(gram, comm.allreduce(unseen.T @ error))
        parts = {"error": error, "identifiable_error": seen}
        return {name: np.sqrt(comm.allreduce(e @ e) / norm) for name, e in parts.items()}

    return errors
