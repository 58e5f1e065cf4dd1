"""The experiments of symbols.py in the plane."""

import time

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import fespde
from fespde.solvers import Radon

ANGLES = np.arange(250) * 180 / 250


class Square:
    """n × n pixels that are one period of the prior. Lengths are in pixels."""

    def __init__(self, n):
        self.n, self.grid = n, fespde.PixelGrid((n, n), comm=MPI.COMM_SELF)

    def prior(self, **changes):
        """The paper's: σ = 10^(2.5 + Z) in cycles a period, where Z is smooth with a std of 1."""
        values = {"std": 1, "mean": 0, "sigma": 10**2.5 / self.n**2, "variation": 1} | changes
        return fespde.PseudoDifferential(self.grid.space, margin=1, tolerance=1e-4, **values)

    def discs(self, rng):
        """Discs of random sizes, each put in the unit disc if it meets no earlier one."""
        points, placed = (self.grid.space.points - (self.n - 1) / 2) * 2 / self.n, []
        for *centre, r in rng.uniform([-1, -1, 0.03], [1, 1, 0.25], (600, 3)):
            gaps = [np.hypot(*np.subtract(centre, c)) - r - s for c, s in placed]
            if np.hypot(*centre) + r < 0.95 and min(gaps, default=1) > 0.03:
                placed.append((centre, r))
        return sum(1.0 * (np.hypot(*(points - c).T) < r) for c, r in placed)

    def scan(self, truth, degrees, rng):
        """The model of a sinogram with a detector a pixel, and noise of 1% of its rms."""
        angles = ANGLES[degrees > ANGLES]

        def model(values, noise=None):
            rays = fespde.Observations.of_sinogram(values, angles, noise, axis=(self.n - 1) / 2)
            return Radon(self.grid.space, [rays])

        exact = model(np.zeros((self.n, len(angles)))).predict(truth).values.reshape(self.n, -1)
        noise = 0.01 * np.sqrt(np.mean(exact**2))
        return model(rng.normal(exact, noise), noise)

    def picture(self, rows):
        """Each row maps titles to a field, or to a field and its colour map."""
        size = (2.9 * len(rows[0]), 2.6 * len(rows))
        figure = Figure(figsize=size, layout="constrained")
        for axes, row in zip(
            figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True
        ):
            for ax, (title, shown) in zip(axes, row.items(), strict=True):
                field, colours = shown if isinstance(shown, tuple) else (shown, "gray")
                figure.colorbar(ax.imshow(self.grid.pixels(field), colours), shrink=0.8)
                ax.set(title=title, xticks=[], yticks=[])
        return figure


def error(field, truth):
    return np.linalg.norm(field - truth) / np.linalg.norm(truth)


def samples(full):
    square, rows, rng = Square(256 if full else 128), [], np.random.default_rng(0)
    random = square.prior()
    for w in random.latent.sample(rng, 3).T:
        length = random.transform(w).fields["range"]
        given = {"range": length, "sigma": None, "variation": 0}
        even, plain = square.prior(**given), square.prior(normalise=False, **given)
        rows.append({"log₁₀ of the range": (np.log10(length), "viridis")})
        w = even.latent.sample(rng, 1)[:, 0]
        priors = {"normalised": even, "not normalised": plain, "level set": fespde.LevelSet(even)}
        rows[-1] |= {name: prior.transform(w).values for name, prior in priors.items()}
    return square.picture(rows), []


def most_probable(square, model):
    prior = fespde.LevelSet(square.prior())
    return fespde.infer(prior, model, fespde.MAP(max_iterations=1000))


def tomography(full):
    square, rng, rows, findings = Square(128 if full else 64), np.random.default_rng(0), [], []
    truth = square.discs(rng)
    for degrees in (45, 180):
        model, start = square.scan(truth, degrees, rng), time.process_time()
        found = fespde.infer(fespde.LevelSet(square.prior()), model, fespde.RML(samples=8))
        seconds, back = time.process_time() - start, model.filtered_back_projection()
        errors = {"FBP": error(back, truth), "clipped FBP": error(back.clip(0, 1), truth)}
        errors["level set"] = error(found.mean, truth)
        rows.append(
            {
                "truth": truth,
                f"FBP over {degrees}°: error {errors['FBP']:.2f}": back,
                f"level set over {degrees}°: error {errors['level set']:.2f}": found.mean,
                "log₁₀ of its range": (np.log10(found.fields["range"]), "viridis"),
            }
        )
        listed = ", ".join(f"{name} {value:.3f}" for name, value in errors.items())
        steps = f"{found.summary.iterations} iterations and {seconds:.0f} s of CPU time"
        findings.append(f"{degrees}°: relative errors {listed}; RML took {steps}")
        findings += found.summary.warnings
    return square.picture(rows), findings


def uncertainty(full):
    """σ is held at its MAP. In full, NUTS samples the level set, which takes hours.

    The quick version leaves the level set out, so that the posterior is Gaussian and exact.
    """
    square, rng = Square(64 if full else 32), np.random.default_rng(1)
    model = square.scan(truth := square.discs(rng), 45, rng)
    mode = most_probable(square, model)
    held = {"range": mode.fields["range"], "sigma": None, "variation": 0}
    if full:
        # An iteration is 20 draws of each chain: 200 to warm up, then 2,000.
        nuts = fespde.MCMC(sampler="nuts", chains=2, warmup=5, max_iterations=50)
        posterior = fespde.infer(fespde.LevelSet(square.prior(**held)), model, nuts, progress=True)
    else:
        posterior = fespde.infer(square.prior(std=0.5, mean=0.5, **held), model)
    row = {
        "truth": truth,
        f"level set's MAP: error {error(mode.mean, truth):.2f}": mode.mean,
        f"{'its' if full else 'Gaussian'} mean: {error(posterior.mean, truth):.2f}": posterior.mean,
        "a sample": posterior.samples[:, 0],
        "std": (posterior.std, "magma"),
    }
    return square.picture([row]), str(posterior.summary).split("\n")
