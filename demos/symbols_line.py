"""The experiments of symbols.py on the unit circle."""

import warnings

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from mpi4py import MPI

import fespde
from fespde.solvers import Direct

N = 64
X, ETA = np.arange(N) / N, np.fft.fftfreq(N, 1 / N)
WAVES = np.exp(2j * np.pi * np.outer(X, ETA))
NOISE = WAVES.real + WAVES.imag  # from the prior's latent vector to white noise at X
SIGMAS = {
    "the paper's σ": lambda x: 0.05 + 2 * np.exp(-((x - 0.5) ** 2) / 0.5),
    "σ = 10 exp(sin 2πx)": lambda x: 10 * np.exp(np.sin(2 * np.pi * x)),
    "σ = 100 exp(sin 2πx)": lambda x: 100 * np.exp(np.sin(2 * np.pi * x)),
}
PAPER = next(iter(SIGMAS))


class Circle:
    def __init__(self):
        self.space = fespde.FieldSpace(fespde.interval([[0, 1]], N, comm=MPI.COMM_SELF))
        self.at_x = fespde.Probe(self.space.function_space, X).evaluate

    def prior(self, sigma, order, terms):
        """The paper's field, whose constant c is 1."""
        typical = np.exp(np.log(sigma(X)).mean())
        std = np.linalg.norm((typical + ETA**2) ** (-order / 2))
        values = {"sigma": sigma(self.space.points[:, 0]), "order": order, "terms": terms}
        return fespde.PseudoDifferential(
            self.space, std=std, mean=0, normalise=False, margin=0, tolerance=1e-9, **values
        )

    def matrix(self, prior):
        """From the latent vector to the field at X."""
        return self.at_x(prior.transform(np.zeros(N)).tangent(np.eye(N)))


def exact_matrix(sigma, order):
    """The same for the solution of p(·, D) x = noise, by a dense solve."""
    operator = (np.add.outer(sigma(X), ETA**2) ** (order / 2) * WAVES) @ WAVES.conj().T / N
    return np.linalg.solve(operator.real, NOISE)


def parametrix(full):
    circle, counts, findings = Circle(), np.arange(1, 11 if full else 8), []
    figure = Figure(figsize=(14, 7), layout="constrained")
    top, (norms, errors, *solutions) = figure.subplots(2, 4)
    w = np.random.default_rng(0).standard_normal(N)
    for name, sigma in SIGMAS.items():
        for order, ax in zip((1.5, 2), solutions, strict=True):
            with warnings.catch_warnings(action="ignore"):  # we go on where the series diverges
                sums = np.array([circle.matrix(circle.prior(sigma, order, n)) for n in counts])
            exact = exact_matrix(sigma, order)
            misses = np.linalg.norm(sums - exact, axis=(1, 2)) / np.linalg.norm(exact)
            findings.append(f"{name}, α = {order}: errors " + " ".join(f"{e:.2g}" for e in misses))
            if name == PAPER:
                ax.plot(X, exact @ w, "k", lw=2.5, label="direct solve")
                for n in range(3):
                    ax.plot(X, sums[n] @ w, lw=1, label=f"up to term {n}")
                ax.set(title=f"A draw with {name}, α = {order}", xlabel="x")
                ax.legend(loc="upper right", fontsize=8)
        terms = np.diff(sums, axis=0, prepend=0)
        norms.semilogy(counts - 1, np.linalg.norm(terms, axis=(1, 2)) / N**0.5, ".-", label=name)
        errors.semilogy(counts, misses, ".-")
        if name == PAPER:
            sizes = np.fft.fftshift(np.hypot(terms, terms[:, :, -np.arange(N)]) / 2**0.5, axes=2)
    for k, ax in enumerate(top):
        image = ax.pcolormesh(np.sort(ETA), X, sizes[k].clip(1e-12), norm=LogNorm(1e-8, 1))
        ax.set(title=f"Term {k} of the symbol", xlabel="η", ylabel="x")
    figure.colorbar(image, ax=top)
    norms.set(title="Norm of each term, α = 2", xlabel="term")
    errors.set(title="Error against a direct solve, α = 2", xlabel="terms summed")
    norms.legend(loc="upper left", fontsize=8)
    return figure, findings


def denoising(full):
    """In full, the bands' coverage is that of 20 draws, spread over the noise levels."""
    circle, levels = Circle(), (0.01, 0.05, 0.1)
    prior = circle.prior(SIGMAS[PAPER], 2, terms=2)  # more make it worse: see `parametrix`
    to_latent = np.linalg.inv(circle.matrix(prior))
    nuts = fespde.MCMC(sampler="nuts", chains=2, warmup=5, samples=2000, ess=100, r_hat=1.05)
    figure, held, findings = Figure(figsize=(14, 7), layout="constrained"), [], []
    axes = figure.subplots(2, 3).T
    for draw in range(20 if full else 3):
        rng, level = np.random.default_rng(draw), levels[draw % 3]
        truth = circle.at_x(prior.sample(rng, 1)[:, 0])
        noise = level * np.sqrt(np.mean(truth**2))
        data = fespde.Observations(X, rng.normal(truth, noise), noise=noise)
        model = Direct(circle.space, [data])
        posterior = fespde.infer(prior, model, nuts, seed=draw)
        low, high = posterior.hpd(0.95, points=X)
        held.append(np.mean((low <= truth) & (truth <= high)))
        findings += [f"draw {draw}: {warning}" for warning in posterior.summary.warnings]
        if draw >= 3:
            continue
        mode, (field, latent) = (
            circle.at_x(fespde.infer(prior, model, fespde.MAP()).mean),
            axes[draw],
        )
        field.plot(X, data.values, ".", color="0.5", label="data")
        field.plot(X, truth, "k", label="truth")
        field.plot(X, mode, label="MAP")
        field.fill_between(X, low, high, alpha=0.3, label="95% HPD")
        field.set(title=f"Noise of {level:.0%}", xlabel="x")
        coefficients = to_latent @ posterior.samples_at(X)
        centre, width = coefficients.mean(axis=1), 1.96 * coefficients.std(axis=1)
        latent.errorbar(ETA, centre, width, fmt=".", label="posterior, 95%")
        latent.plot(ETA, to_latent @ truth, "kx", ms=4, label="truth")
        latent.set(title="The white noise's coefficients", xlabel="η", ylim=(-4, 4))
    for ax in axes[0]:
        ax.legend()
    shares = f"{np.mean(held):.1%} of the points (least {min(held):.1%}) in {len(held)} draws"
    return figure, [f"the 95% HPD bands hold the truth at {shares}", *findings]
