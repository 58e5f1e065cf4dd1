"""Two signals with jumps, and Shepp-Logan tomography from 45 angles, under layered priors.

These are the experiments of Emzir, Lasanen, Purisha, Roininen and Särkkä. Each is solved with a
stationary prior, with their Fourier layers, and with a deep prior and its default method. All
values of the priors are learned from the data.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from mpi4py import MPI
from skimage import data, transform

import fespde
from fespde.solvers import Direct, Radon

ROOT = MPI.COMM_WORLD.rank == 0


def rectangle(t):
    return 1.0 * ((t >= 0.2) & (t <= 0.8))


def bell_and_rectangle(t):
    inside = (t > 0) & (t < 0.5)
    bell = np.exp(4 - 1 / np.where(inside, 2 * t - 4 * t**2, 1e-9))
    return bell + ((t >= 0.7) & (t <= 0.8)) - ((t > 0.8) & (t <= 0.9))


def chains(quick):
    """The paper takes ten million steps. The quick chains are far too short to converge."""
    warmup, iterations = (5_000, 45_000) if options.paper else (quick, quick)
    return fespde.LayerMCMC(sampler=options.sampler, warmup=warmup, max_iterations=iterations)


def timed(prior, model, method=None):
    start = time.process_time()
    return fespde.infer(
        prior, model, method, progress=options.progress
    ), time.process_time() - start


def save(figure, name):
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := options.output / f"{name}.png", dpi=110)
    print(f"  {path}", flush=True)


def denoise(signal):
    space, t = fespde.FieldSpace(fespde.interval([0, 1], 256)), np.arange(256) / 256
    read, truth = fespde.Probe(space.function_space, t[:, None]).evaluate, signal(t)
    fits = {
        "stationary": (fespde.Matern(space), None),
        "Fourier, 1 hidden layer": (fespde.FourierLayers(space, modes=63), chains(6)),
        "Fourier, 2 hidden layers": (
            fespde.FourierLayers(space, modes=63, hidden_layers=2),
            chains(6),
        ),
        "deep": (fespde.Deep(space), None),
    }
    scores, curves = {name: [] for name in fits}, {}
    for draw in reversed(range(options.draws)):
        noisy = np.random.default_rng(draw).normal(truth, 0.1)
        model = Direct(space, [fespde.Observations(t[:, None], noisy, "field", 0.1)])
        for name, (prior, method) in fits.items():
            result, seconds = timed(prior, model, method)
            scores[name].append((np.linalg.norm(read(result.mean) - truth), seconds))
            curves[name] = [read(x) for x in (result.mean, result.std, local_range(result))]
    if ROOT:
        print(f"{signal.__name__}: the L2 error over 256 points, mean of {options.draws} draw(s)")
        for name, score in scores.items():
            (error, seconds), spread = np.mean(score, axis=0), np.std(score, axis=0)[0]
            print(f"  {name:26}{error:.3f} ± {spread:.3f} in {seconds:.1f} CPU seconds")
        save(draw_signal(t, truth, noisy, curves), signal.__name__)


def local_range(result):
    if "range" in result.fields:
        return result.fields["range"]
    return np.full_like(result.mean, result.summary.learned["range"].value)


def draw_signal(t, truth, noisy, curves):
    figure = Figure(figsize=(4 * len(curves), 7), layout="constrained")
    grid = figure.subplots(3, len(curves), sharex=True, sharey="row", height_ratios=[2, 1, 1])
    for (top, middle, bottom), (name, (mean, std, ranges)) in zip(
        grid.T, curves.items(), strict=True
    ):
        top.plot(t, noisy, ".", color="0.7", markersize=3, label="data")
        top.plot(t, truth, "k", linewidth=1, label="truth")
        top.plot(t, mean, label="mean")
        top.fill_between(t, mean - 2 * std, mean + 2 * std, alpha=0.3, label="± 2 std")
        top.set_title(f"{name}: error {np.linalg.norm(mean - truth):.2f}")
        middle.plot(t, std)
        bottom.semilogy(t, ranges)
    for axes, label in zip(grid[:, 0], ("signal", "std", "local range"), strict=True):
        axes.set_ylabel(label)
    grid[0, 0].legend()
    return figure


def tomography():
    pixels = (options.pixels or (511 if options.paper else 63)) | 1  # so that one is the centre
    modes = options.modes or (31 if options.paper else 9)
    grid, angles = fespde.PixelGrid((pixels, pixels)), np.arange(0, 180, 4)
    truth = transform.resize(data.shepp_logan_phantom(), grid.shape, anti_aliasing=True)
    # The paper's noise is 0.2 at 511 pixels. It is learned, so that it takes in the models' errors.
    sinogram = np.random.default_rng(0).normal(transform.radon(truth, angles), 0.2 * pixels / 511)
    model = Radon(space := grid.space, [fespde.Observations.of_sinogram(sinogram, angles)])
    fits = {
        # A Matérn field. With so many rays, the deep prior's method is the faster way to learn one.
        "stationary": (fespde.Deep(space, contrast=1e-9), None),
        "Fourier": (fespde.FourierLayers(space, modes=modes), chains(3)),
        "deep": (fespde.Deep(space), None),
    }

    def titled(name, field, seconds):
        image = grid.pixels(field)
        psnr = -10 * np.log10(np.mean((image - truth) ** 2))
        if ROOT:
            print(f"  {name:12}PSNR {psnr:.2f} dB in {seconds:.0f} CPU seconds", flush=True)
        return {f"{name}: {psnr:.1f} dB": image}

    if ROOT:
        print(f"Shepp-Logan, {pixels}² pixels, 45 angles")
    columns = [{"truth": truth} | titled("FBP", model.filtered_back_projection(), 0)]
    for name in options.priors or fits:
        result, seconds = timed(fits[name][0], model, fits[name][1])
        others = {"std": grid.pixels(result.std), "local range": grid.pixels(local_range(result))}
        columns.append(titled(name, result.mean, seconds) | others)
    if ROOT:
        save(draw_images(columns), "shepp-logan")


def draw_images(columns):
    figure = Figure(figsize=(3.6 * len(columns), 9), layout="constrained")
    for cells, panels in zip(figure.subplots(3, len(columns)).T, columns, strict=True):
        for axes, (title, image) in zip(cells, panels.items(), strict=False):
            if title in ("std", "local range"):
                norm = LogNorm(1, 3 * len(image)) if title == "local range" else None
                figure.colorbar(axes.imshow(image, norm=norm), shrink=0.8)
            else:
                axes.imshow(image, cmap="gray", vmin=0, vmax=1)
            axes.set_title(title)
        for axes in cells:
            axes.set_axis_off()
    return figure


EXPERIMENTS = {
    "rectangle": lambda: denoise(rectangle),
    "bell": lambda: denoise(bell_and_rectangle),
    "tomography": tomography,
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("experiment", nargs="?", choices=EXPERIMENTS, help="by default, all")
parser.add_argument("-o", "--output", type=Path, default=Path("output/layers"))
parser.add_argument("--paper", action="store_true", help="the paper's sizes, which take long")
parser.add_argument("--progress", action="store_true", help="show it for each fit")
parser.add_argument("--sampler", choices=["marginal", "determinant-free", "gibbs"])
parser.add_argument("--draws", type=int, default=1, help="of the signals' noise")
parser.add_argument("--pixels", type=int, help="along each side of the phantom")
parser.add_argument("--modes", type=int, help="of the Fourier layers for the phantom")
parser.add_argument(
    "--priors", nargs="+", choices=["stationary", "Fourier", "deep"], help="for the phantom"
)
options = parser.parse_args()
for name in [options.experiment] if options.experiment else EXPERIMENTS:
    EXPERIMENTS[name]()
