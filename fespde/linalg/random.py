"""Random numbers that do not depend on how a vector is spread over ranks."""

import numpy as np
from scipy.special import ndtri

from .compiled import kernel
from .parallel import Array, Indices


@kernel
def _mix(bits: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _uniform(keys: Indices, streams: Indices) -> Array:
    out = np.empty((len(keys), len(streams)))
    for i in range(len(keys)):
        counter = np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)
        for j in range(len(streams)):
            out[i, j] = ((_mix(counter + streams[j]) >> np.uint64(12)) + 0.5) / 2.0**52
    return out


def keyed_normal(keys: Indices, rng: np.random.Generator, count: int) -> Array:
    """`count` columns of standard normals. Row i depends on `keys[i]` and on `rng` alone."""
    uniform = _uniform(keys, rng.integers(2**64, size=count, dtype=np.uint64))
    return np.asarray(ndtri(uniform, out=uniform))
