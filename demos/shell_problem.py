"""The shell problem of Nitzler, Bergbauer, Koutsourelakis and Wall, for demos and benchmarks.

A unit source drives flow out of a ball with an impermeable void, and sensors read the velocity.
"""

import numpy as np
from mpi4py import MPI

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
