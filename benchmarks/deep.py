"""The default deep prior against stationary ones, and its error bars. Run it on one rank.

For images the stationary priors have exact Matérn covariances, and share no code with fespde's.
Each measure gets the best of a sweep of smoothness, range and std, which is chosen by the truth.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import numpy as np
from scipy import fft, linalg, special, stats

import fespde

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "demos"), str(ROOT / "tests")]
import deep_cases as cases  # noqa: E402
from problems import measured, unit_space  # noqa: E402

SMOOTHNESSES, RANGES, STDS = (0.5, 1, 2, 3), (0.05, 0.15, 0.4, 1.2), 2.0 ** np.arange(-3, 5)
HIGHER_IS_BETTER = ("PSNR", "SSIM", "F-score")


def stationary_means(image, model, nu, length):
    """The posterior mean for each std, from one Lanczos basis of J C Jᵀ."""
    n, J, (data,) = image.size, model.matrix, model.observations
    lags = fft.fftfreq(2 * n) * 2 * n * image.spacing
    r = np.maximum(np.hypot(lags, lags[:, None]) * np.sqrt(8 * nu) / length, 1e-9)
    spectrum = fft.rfft2(2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r))

    def spread(weights):
        loads = fft.rfft2(image.pixels(J.T @ weights), (2 * n, 2 * n))
        return fft.irfft2(spectrum * loads)[:n, :n]

    level = J.sum(axis=1) @ data.values / np.sum(J.sum(axis=1) ** 2)
    y, steps = data.values - level * J.sum(axis=1), min(data.size, 400)
    V, images = np.zeros((steps + 1, data.size)), np.zeros((steps, data.size))
    V[0] = y / np.linalg.norm(y)
    for k in range(steps):
        images[k] = v = J @ image.field(spread(V[k]))
        for _ in range(2):
            v = v - (V[: k + 1] @ v) @ V[: k + 1]
        V[k + 1] = v / max(np.linalg.norm(v), 1e-300)
    V = V[:-1]
    for std in STDS * 0.25:
        K = V @ images.T + (data.noise / std) ** 2 * np.eye(steps)
        yield std, level + spread(linalg.solve(K, V @ y) @ V)


def deep(model, truth):
    start = time.process_time()
    posterior = fespde.infer(fespde.Deep(model.space), model)
    summary, held = posterior.summary, np.mean(abs(posterior.mean - truth) < 1.96 * posterior.std)
    note = f"{summary.iterations} iterations, {time.process_time() - start:.0f} CPU-seconds"
    return posterior.mean, held, note + ", not converged" * (not summary.converged)


def images(experiment, draws=1, **shape):
    """Over several draws, one stationary prior serves them all."""
    image, rows, sweeps = cases.Image(128), [], {}
    for seed in range(draws):
        truth, model, measures = experiment(image, np.random.default_rng(seed), **shape)
        mean, held, note = deep(model, image.field(truth))
        rows.append(measures(image.pixels(mean), truth))
        print(f"{experiment.__name__} {seed}: {note}; the intervals hold {held:.1%}", flush=True)
        for nu, length in itertools.product(SMOOTHNESSES, RANGES):
            for std, pixels in stationary_means(image, model, nu, length):
                key = f"ν {nu}, range {length}, std {std}"
                sweeps.setdefault(key, []).append(measures(pixels, truth))
    rivals = [sweeps]
    if experiment is cases.edges:  # the paper's rivals all have the deep prior's std
        rivals.append({key: each for key, each in sweeps.items() if key.endswith("std 1.0")})
    if experiment is cases.radon:
        windows = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
        fields = {f"FBP, {w}": model.filtered_back_projection(w) for w in windows}
        rivals.append({k: [measures(image.pixels(f), truth)] for k, f in fields.items()})
    for name in rows[0]:
        print(f"  {name}: deep {np.mean([row[name] for row in rows]):.4g}", end="")
        for rival in rivals:
            means = {key: np.mean([row[name] for row in each]) for key, each in rival.items()}
            best = (max if name in HIGHER_IS_BETTER else min)(means, key=means.get)
            print(f"; {means[best]:.4g} ({best})", end="")
            if draws > 1:
                gaps = [a[name] - b[name] for a, b in zip(rows, rival[best], strict=True)]
                print(f", the gap's standard error {stats.sem(gaps):.2g}", end="")
        print()


def upsampling():
    for shape in (cases.square_and_circle, cases.corner_and_slope):
        images(cases.upsampling, shape=shape)


def straight():
    images(cases.edges, 8, shape=cases.straight)


def zigzag():
    images(cases.edges, 8, shape=cases.zigzag)


def radon():
    images(cases.radon)


def against_learned(label, problems):
    """The means of the L1 and L2 errors and of the coverage, under both priors."""
    rows = []
    for model, truth in problems:
        learned = fespde.infer(fespde.Matern(model.space), model, fespde.Laplace())
        fits = fespde.infer(fespde.Deep(model.space), model), learned
        errors = [(abs(fit.mean - truth), fit.std) for fit in fits]
        rows.append([[e.mean(), np.mean(e**2) ** 0.5, np.mean(e < 1.96 * s)] for e, s in errors])
    wins = np.sum(np.diff(rows, axis=1)[:, 0, :2] > 0, axis=0)
    print(f"{label}: deep and Matérn", *np.mean(rows, axis=0).round(3), f"deep wins {wins}")


def channel():
    space, fine = unit_space(48), unit_space(96)
    for rows in (8, 12):
        models = (cases.aquifer(space, fine, np.random.default_rng(i), rows) for i in range(3))
        against_learned(f"{rows**2} wells", ((m, space.interpolate(cases.channel)) for m in models))


def coverage():
    space, values = unit_space(32), {"range": 0.3, "std": 1.0, "mean": 0.0}
    for kind, count in itertools.product((fespde.Deep, fespde.Matern), (100, 500)):
        problems = (measured(kind(space, **values), count, 0.05, seed=i) for i in range(5))
        against_learned(f"truths from {kind.__name__}, {count} values", problems)


CASES = {each.__name__: each for each in (upsampling, straight, zigzag, radon, channel, coverage)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case", choices=CASES)
CASES[parser.parse_args().case]()
