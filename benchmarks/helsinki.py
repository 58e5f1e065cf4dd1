"""Limited-angle scans of the Helsinki Tomography Challenge 2022: acrylic discs with holes.

A file holds `sinogram` (angles × detectors, as −ln(I / I₀)), `angles`, `detector`, `source_to_axis`
and `source_to_detector`. Its `truth` and `pixel`, if it has them, serve for the score alone.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fespde
from fespde.solvers import Radon

DATA = Path(__file__).parents[2] / "shared" / "data" / "ct"
CELLS, SAMPLES = 36, 16  # cells along the disc's radius
RANGE = 20.0  # mm, about the length of a hole
VIEW_STEP, BINNED = 1.5, 2  # degrees between the views used, and detectors averaged


def outline(rays):
    """The disc's centre and radius, from the edges of its shadow in each view.

    Near an edge the chord's square is linear in the offset, which places the edge between rays.
    """
    angle, offset, values = rays.columns["angle"], rays.columns["offset"], rays.values.ravel()
    rows, edges = [], []
    for view in np.unique(rays.columns["view"]):
        own = np.flatnonzero(rays.columns["view"] == view)
        own = own[np.argsort(offset[own])]
        shadow = np.flatnonzero(values[own] > 0.1 * values.max())
        for side, near in ((-1, own[shadow[0] + 1 :][:3]), (1, own[: shadow[-1]][-3:])):
            slope, level = np.polyfit(offset[near], values[near] ** 2, 1)
            theta = np.radians(angle[near].mean())
            if side * slope < 0:
                rows.append([np.cos(theta), np.sin(theta), side])
                edges.append(-level / slope)
    rows, edges, kept = np.array(rows), np.array(edges), slice(None)
    for _ in range(3):  # a hole near the rim spoils a few edges
        circle = np.linalg.lstsq(rows[kept], edges[kept])[0]
        misses = np.abs(rows @ circle - edges)
        kept = misses <= 3 * np.median(misses)
    return circle[:2], circle[2]


def reconstruct(scan, degrees, start=0.0, progress=False):
    """The posterior on the disc, and the disc's centre and radius."""
    turned = (scan["angles"] - scan["angles"][0] - start) % 360
    seen = np.flatnonzero(turned <= degrees + 1e-6)
    seen = seen[np.argsort(turned[seen])]
    fan = {key: float(scan[key]) for key in ("source_to_axis", "source_to_detector")}

    def rays(views, binned):
        whole = len(scan["detector"]) // binned * binned
        u = scan["detector"][:whole].astype(float).reshape(-1, binned).mean(axis=1)
        values = scan["sinogram"][views, :whole].reshape(len(views), -1, binned).mean(axis=2)
        spacing = float(np.diff(u).mean())
        geometry = {"spacing": spacing, "axis": -u[0] / spacing, **fan}
        return fespde.Observations.of_sinogram(values.T, scan["angles"][views], **geometry)

    centre, radius = outline(rays(seen, 1))
    views = np.linspace(0, len(seen) - 1, round(degrees / VIEW_STEP) + 1).round().astype(int)
    space = fespde.FieldSpace(fespde.disc(radius, CELLS, comm=MPI.COMM_SELF))
    prior = fespde.Joint(
        field=fespde.LevelSet(fespde.Matern(space, RANGE, smoothness=2), [0.0, None]),
        hardening=fespde.Scalar(0.0, 0.2),
        air=fespde.Scalar(0.0, 0.05),
    )
    model = Radon(prior.space, [rays(seen[np.unique(views)], BINNED)], centre=-centre)
    return (
        fespde.infer(prior, model, fespde.RML(samples=SAMPLES), progress=progress),
        centre,
        radius,
    )


def acrylic(posterior, centre, radius, size, pixel):
    """Its probability in each pixel of the challenge's image."""
    steps = (np.arange(size) - (size - 1) / 2) * pixel
    points = np.stack(np.meshgrid(steps, -steps), axis=-1) - centre
    distance, image = np.linalg.norm(points, axis=-1), np.zeros((size, size))
    inside = distance < radius
    # The mesh's rim is a polygon, just inside the circle.
    image[inside] = posterior.phase_probabilities(0.999 * points[inside])[:, 1]
    return image, inside


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", type=Path, default=[DATA / "ta.npz", DATA / "tb.npz"])
    parser.add_argument("--degrees", nargs="+", type=float, default=[90, 60, 30])
    parser.add_argument("--start", type=float, default=0.0, help="degrees after the first view")
    parser.add_argument("-o", "--output", type=Path, help="a folder for the probabilities")
    options, scores = parser.parse_args(), []
    for path in options.scans:
        scan = dict(np.load(path))
        truth, pixel = scan.pop("truth", None), float(scan.get("pixel", 0.14832))
        for degrees in options.degrees:
            began = time.process_time()
            posterior, *disc = reconstruct(scan, degrees, options.start)
            image, inside = acrylic(posterior, *disc, 512 if truth is None else len(truth), pixel)
            summary, seconds = posterior.summary, time.process_time() - began
            line = f"{path.stem} at {degrees:g}°: {seconds:.0f} s of CPU time, "
            line += (
                f"{'not ' * (not summary.converged)}converged in {summary.iterations} iterations"
            )
            if truth is not None:
                scores.append(np.corrcoef(image.ravel() > 0.5, truth.ravel() > 0)[0, 1])
                sure = inside & (np.abs(image - 0.5) >= 0.4)
                right = np.mean(((image > 0.5) == (truth > 0))[sure])
                line += f"; correlation {scores[-1]:.3f}; {sure.sum() / inside.sum():.0%} of the"
                line += f" disc is given 90% or more, and {right:.1%} of that is right"
            print(line, *summary.warnings, sep="\n    ", flush=True)
            if options.output:
                options.output.mkdir(parents=True, exist_ok=True)
                np.save(options.output / f"{path.stem}_{degrees:g}.npy", image)
    if scores:
        print(f"mean correlation {np.mean(scores):.3f}")


if __name__ == "__main__":
    main()
