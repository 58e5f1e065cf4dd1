"""The pseudo-differential prior's FFTs against the direct sum, in CPU time on one rank.

σ is a draw of the paper's random field, 10^(2.5 + Z), and the order is 2.
"""

import argparse
import time

import numpy as np

import fespde


def seconds(action, repeats=5):
    times = []
    for _ in range(repeats):
        start, result = time.process_time(), action()
        times.append(time.process_time() - start)
    return min(times), result


def paper_sigma(n):
    """The same function on any grid: its frequencies end at 16."""
    k, turns = np.arange(-16, 17), np.arange(n) / n
    root = (6.25 + np.add.outer(k**2, k**2)) ** -2.0
    noise = np.random.default_rng(0).standard_normal((33, 33, 2)) @ [1, 1j]
    waves = np.exp(2j * np.pi * np.outer(turns, k))
    return 10 ** (2.5 + (waves @ (root * noise) @ waves.T).real / np.linalg.norm(root))


def direct_sum(sigma, w):
    """Σ w (cos + sin)(2π η·x) / (σ(x) + |η|²), normalised, as real matrix products in the cache."""
    n = len(w)
    k = np.fft.fftfreq(n, 1 / n)
    squares, phases = np.add.outer(k**2, k**2), 2 * np.pi * np.outer(np.arange(n) / n, k)
    cos, sin, field = np.cos(phases), np.sin(phases), np.empty((n, n))
    for i in range(n):
        # cas(a + b) = cas(a) cos(b) + cas(−a) sin(b)
        sides = np.array([cos[i] + sin[i], cos[i] - sin[i]])
        for j in range(n):
            q = 1 / (sigma[i, j] + squares)
            even, odd = sides @ (q * w)
            field[i, j] = (even @ cos[j] + odd @ sin[j]) / np.sqrt(np.vdot(q, q))
    return field


def measure(n, direct):
    space = fespde.FieldSpace(fespde.rectangle([[0, 1]] * 2, n, "quadrilateral"))
    sigma, places = paper_sigma(n), tuple(np.rint(n * space.points.T).astype(int) % n)
    values = {"std": 1, "mean": 0, "sigma": sigma[places], "margin": 0}
    setup, prior = seconds(lambda: fespde.PseudoDifferential(space, **values), 1)
    w = np.random.default_rng(1).standard_normal((n, n))
    fast, field = seconds(lambda: prior.transform(w.ravel()).values)
    line = f"{n}²: set-up {setup:.2f} s, a field {1e3 * fast:.1f} ms"
    line += f" = {1e9 * fast / (n * n * np.log2(n * n)):.1f} ns × n log₂ n"
    if direct:
        slow, exact = seconds(lambda: direct_sum(sigma, w), 2)
        line += f"; direct {slow:.2f} s, {slow / fast:.0f} times as long"
        line += f"; largest difference {np.abs(field - exact[places]).max():.1e} stds"
    print(line, flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sides", type=int, nargs="+", default=[64, 128, 256, 512, 1024])
parser.add_argument("--direct", type=int, default=128, help="the longest side to sum directly")
options = parser.parse_args()
for side in options.sides:
    measure(side, side <= options.direct)
