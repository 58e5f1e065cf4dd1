"""Small inverse problems, and their Gaussian posteriors by dense algebra."""

import numpy as np
from mpi4py import MPI

import fespde
from fespde.solvers import Darcy, Direct


def unit_space(cells, dimension=2, comm=MPI.COMM_WORLD):
    shape = {1: fespde.interval, 2: fespde.rectangle, 3: fespde.box}[dimension]
    return fespde.FieldSpace(shape([[0, 1]] * dimension, cells, comm=comm))


def flow(space, observations):
    return Darcy(space, observations, pressure={"west": 1.0, "east": 0.0})


def measured(truth_prior, count, noise, quantity="field", seed=0, tell_noise=True):
    """A model with noisy measurements of a draw from the prior, and that draw."""
    space, rng = truth_prior.space, np.random.default_rng(seed)
    factory = Direct if quantity == "field" else flow
    truth, points = truth_prior.sample(rng, 1)[:, 0], rng.random((count, space.mesh.dimension))
    blank = np.zeros(points.shape if quantity == "velocity" else count)
    exact = factory(space, [fespde.Observations(points, blank, quantity)]).predict(truth).values
    values = rng.normal(exact, noise).reshape(blank.shape)
    observations = fespde.Observations(points, values, quantity, noise if tell_noise else None)
    return factory(space, [observations]), truth


def dense_posterior(prior, model, at, noise):
    """The mean and covariance of the problem linearised at a field. On one rank."""
    identity, prediction = np.eye(prior.space.unknowns), model.predict(at)
    J, data = prediction.tangent(identity) / noise, model.observations[0].values.ravel()
    covariance = np.linalg.inv(prior.precision(identity) + J.T @ J)
    residual = (data - prediction.values) / noise + J @ (at - prior.mean)
    return prior.mean + covariance @ J.T @ residual, covariance


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def whole(space, field):
    """A field on every rank, in an order that does not depend on the partition."""
    return space.layout.gather(field)[np.argsort(space.layout.gather(space.numbering))]
