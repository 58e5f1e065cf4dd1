"""How near the Matérn priors come to the exact Matérn field. Accuracy only, on one rank.

python benchmarks/matern.py [covariance] [degree] [std] [extension]
"""

import sys
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.linalg import eigh
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import fespde
from fespde import FieldSpace, Matern
from fespde.fem.mesh_data import MeshData
from fespde.linalg.matrices import owned_rows
from fespde.linalg.rational import brasil
from fespde.priors.spde.operator import EllipticOperator, LumpedMass
from fespde.priors.spde.power import OperatorPower

SQUARE = [[0, 1], [0, 1]]
SMOOTHNESSES = 0.5, 0.8, 1.0, 1.7, 2.5


def matern(distance, nu):
    r = np.maximum(np.sqrt(8 * nu) * distance, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def unstructured(cells):
    """The Delaunay triangles of a grid whose inner points have moved by up to 0.35 cells."""
    points = np.indices((cells + 1, cells + 1)).reshape(2, -1).T.astype(float)
    inner = ((points > 0) & (points < cells)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.35, 0.35, (inner.sum(), 2))
    data = MeshData(points / cells, Delaunay(points).simplices, "triangle")
    return FieldSpace(fespde.Mesh(data))


def columns(prior, nodes):
    return prior.covariance((np.arange(prior.space.unknowns)[:, None] == nodes).astype(float))


def largest_error(prior, length, cell, margin):
    """From 100 random nodes and a corner to all others, among those `margin` or more inside."""
    points = prior.space.points
    among = np.flatnonzero(abs(points - 0.5).max(axis=1) <= 0.5 - margin + 1e-9)
    corner = among[points[among].sum(axis=1).argmin()]
    nodes = np.append(np.random.default_rng(0).choice(among, 100), corner)
    distance, C = cdist(points[among], points[nodes]), columns(prior, nodes)
    error = abs(C[among] - matern(distance / length, prior.smoothness))[distance > 2 * cell].max()
    return error, abs(np.sqrt(C[nodes].diagonal()) - 1).max()


def covariance():
    print("Largest error of the covariance beyond two cells over the variance, and of the std")
    print("  ν =", *SMOOTHNESSES)
    length = 0.3
    for cells, options in product((10, 20), ({}, {"boundary": "robin"})):
        space = unstructured(count := round(cells / length))
        rows = {"all nodes": [], "inside the extension's margin": []}
        for nu in SMOOTHNESSES:
            prior = Matern(space, length, 1.0, smoothness=nu, **options)
            extension = fespde.extended_bounds(SQUARE, length, smoothness=nu).max() - 1
            for row, margin in zip(rows.values(), (0, extension), strict=True):
                row.append(
                    "{:.1%} ({:.1%})".format(*largest_error(prior, length, 1 / count, margin))
                )
        for place, row in rows.items():
            print(f"  {cells} cells a range, {options or 'default'}, {place}:", *row)


def degree():
    print("Largest error of the covariance against the dense power, over the variance")
    space = unstructured(24)
    A = EllipticOperator(space, space.laplacian, LumpedMass(space, 30.0))
    values, modes = eigh(owned_rows(A.matrix()).toarray(), np.diag(A.mass.term))
    degrees, identity = range(1, 8), np.eye(space.unknowns)
    for nu in (0.5, 0.8, 1.7, 2.5):
        exact, errors = modes * values ** -(nu + 1) @ modes.T, []
        for k in degrees:
            power = OperatorPower(A, nu + 1, brasil((nu + 1) / 2 % 1, A.top, k)[0])
            errors.append(abs(power.covariance(identity) - exact).max() / exact.max())
        gain = np.exp(-np.polyfit(degrees, np.log(errors), 1)[0])
        print(f"  ν = {nu}:", *(f"{e:.0e}" for e in errors), f"falls {gain:.1f} times a degree")
    print(f"  best possible on [1, {A.top:.0f}]: {np.exp(2 * np.pi**2 / np.log(16 * A.top)):.1f}")


def span(variance):
    return f"{np.sqrt(variance.min()):.3f} to {np.sqrt(variance.max()):.3f}"


def std():
    print("The std over `std` at all nodes of the aquifer; range 500 m")
    space = FieldSpace(fespde.read_mesh(Path(__file__).parents[1] / "meshes" / "aquifer.msh"))
    for nu in (0.5, 1.0, 2.5):
        row = []
        for boundary in (None, "robin", "neumann"):
            prior = Matern(space, 500, 1.0, smoothness=nu, boundary=boundary)
            variance = columns(prior, np.arange(space.unknowns)).diagonal()
            row.append(f"{boundary or 'default'} {span(variance)}")
        print(f"  ν = {nu}:", ", ".join(row))

    print("The same where only multigrid suits, forced on meshes small enough to check")
    cases = {
        "box of 14³ hexahedra": (FieldSpace(fespde.box([[0, 1]] * 3, 14)), 0.4),
        "box of 14³ × 6 tetrahedra": (FieldSpace(fespde.box([[0, 1]] * 3, 14, "tetrahedron")), 0.4),
        "shell, refinement 2, degree 2": (FieldSpace(fespde.shell(2), 2), 0.8),
        "aquifer": (space, 500),
    }
    for name, (space, length) in cases.items():
        with mock.patch.object(FieldSpace, "suits_direct_solver", False):
            estimate = Matern(space, length, 1.0)._shape.variance
        plain = Matern(space, length, 1.0, boundary="robin")
        ratio = plain._shape.variance / estimate
        within = np.mean(abs(np.sqrt(ratio) - 1) < 0.05)
        print(f"  {name}: {span(ratio)}, {within:.1%} within 5%; robin {span(plain.variance())}")


def extension():
    print("Relative Frobenius error of the correlations on the unit square; ν = 1, ℓ = 1/4")
    length = np.sqrt(8) / 4
    for boundary in ("dirichlet", "periodic"):
        for bounds in (np.array(SQUARE), fespde.extended_bounds(SQUARE, length, boundary=boundary)):
            space = FieldSpace(fespde.rectangle(bounds, round(25 * np.ptp(bounds))))
            nodes = np.flatnonzero(abs(space.points - 0.5).max(axis=1) < 0.5 - 1e-9)
            C = columns(Matern(space, length, 1.0, boundary=boundary), nodes)[nodes]
            exact = matern(cdist(space.points[nodes], space.points[nodes]) / length, 1)
            difference = C / np.sqrt(np.outer(C.diagonal(), C.diagonal())) - exact
            error = np.linalg.norm(difference) / np.linalg.norm(exact)
            print(f"  {boundary}, a = {bounds.max():.3f}: {error:.4f}")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (covariance, degree, std, extension)}
    for name in sys.argv[1:] or cases:
        cases[name]()
