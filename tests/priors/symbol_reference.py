"""The paper's recursion on whole tensors, summed directly, and a dense solve of its equation."""

import itertools
import math

import numpy as np


def grid(shape, periods):
    """The points of a torus, one a row."""
    return np.indices(shape).reshape(len(shape), -1).T * np.divide(periods, shape)


def frequencies(shape):
    return np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), axis=-1)


def waves(shape):
    """e^(2πi k·x), a row a point and a column a frequency."""
    return np.exp(2j * np.pi * grid(shape, 1.0) @ frequencies(shape).reshape(-1, len(shape)).T)


def white_noise(latent, shape):
    """The noise at the points."""
    return (waves(shape).real + waves(shape).imag) @ latent


def symbol(sigma, order, terms, periods):
    """q₀ + … as (points, frequencies), with spectral derivatives in x. `sigma` is on the grid."""
    d, shape = sigma.ndim, sigma.shape
    axes = [
        np.arange(-(n // 2), n - n // 2 + terms) / L for n, L in zip(shape, periods, strict=True)
    ]
    p = np.add.outer(sigma, sum(np.ix_(*(k**2 for k in axes)))) ** (order / 2)
    spectrum, k = np.fft.fftn(p, axes=range(d)), frequencies(shape)
    q = [1 / p]
    for n in range(1, terms):
        total = 0
        for gamma in itertools.product(range(n + 1), repeat=d):
            if 0 < sum(gamma) <= n:
                falling = math.prod(k[..., a] - j for a in range(d) for j in range(gamma[a]))
                P = np.fft.ifftn(spectrum * falling.reshape(shape + (1,) * d), axes=range(d))
                Q = q[n - sum(gamma)]
                for a in range(d):
                    for _ in range(gamma[a]):
                        Q = np.roll(Q, -1, d + a) - Q
                total = total + Q * P / math.prod(map(math.factorial, gamma))
        q.append(-q[0] * total)
    summed = sum(q)[(..., *map(slice, shape))]
    return np.fft.ifftshift(summed, range(d, 2 * d)).reshape(sigma.size, -1)


def direct_sum(latent, sigma, order, terms, periods):
    """The normalised field at the grid's points."""
    noise = np.fft.fftn(white_noise(latent, sigma.shape).reshape(sigma.shape)).ravel() / sigma.size
    values = (symbol(sigma, order, terms, periods) * waves(sigma.shape)) @ noise
    return values.real / np.linalg.norm(symbol(sigma, order, 1, periods), axis=1)


def solve(latent, sigma, order):
    """The x with p(·, D) x = noise, on the unit circle."""
    E = waves(sigma.shape)
    operator = (E / symbol(sigma, order, 1, [1.0])) @ E.conj().T / len(E)
    return np.linalg.solve(operator.real, white_noise(latent, sigma.shape))
