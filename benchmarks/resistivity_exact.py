"""Resistivity's readings beside exact ones, on the automatic mesh.

python benchmarks/resistivity_exact.py
"""

import itertools

import numpy as np

import fespde
from fespde.solvers import Resistivity


def arrays(count):
    """The usual arrays along `count` electrodes, which count from 1; 0 is at infinity."""
    steps = {
        "Wenner": [(0, 3 * s, s, 2 * s) for s in range(1, count)],
        "Schlumberger": [(0, 2 * n + 1, n, n + 1) for n in range(2, count)],
        "dipole-dipole": [(1, 0, n + 1, n + 2) for n in range(1, 9)],
        "pole-dipole": [(0, -1, n, n + 1) for n in range(1, 9)],
        "pole-pole": [(0, -1, n, -1) for n in range(1, 9)],
    }
    return {
        name: np.array(
            [
                [first + step if step >= 0 else 0 for step in quad]
                for quad in own
                for first in range(1, count + 1 - max(quad))
            ]
        )
        for name, own in steps.items()
    }


def two_layers(upper, lower, depth):
    """The potential between places on the surface, by images."""
    orders, mirror = np.arange(1, 2000), (lower - upper) / (lower + upper)

    def potential(p, q):
        r = np.linalg.norm(p - q)
        images = mirror**orders / np.hypot(r, 2 * depth * orders)
        return upper / (2 * np.pi) * (1 / r + 2 * images.sum())

    return potential, lambda x: np.where(x[:, -1] > -depth, upper, lower), {"layers": [-depth]}


def contact(left, right, place):
    def potential(p, q):
        near, other = (left, right) if p[0] < place else (right, left)
        mirror, r = (other - near) / (other + near), np.linalg.norm(p - q)
        across = (p[0] < place) != (q[0] < place)
        image = r if across else np.linalg.norm(np.r_[2 * place - p[0], p[1:]] - q)
        return near / (2 * np.pi) * (1 / r + mirror / image)

    return potential, lambda x: np.where(x[:, 0] < place, left, right), {"contacts": [place]}


def half_space(resistivity):
    return (*two_layers(resistivity, resistivity, 1.0)[:2], {})


def misses(electrodes, quads, case, **keys):
    """Each reading's relative error, and the mesh's nodes."""
    potential, resistivity, interfaces = case
    G = np.zeros((len(electrodes) + 1,) * 2)
    for (i, p), (j, q) in itertools.permutations(enumerate(electrodes, 1), 2):
        G[i, j] = potential(p, q)
    a, b, m, n = quads.T
    exact = G[a, m] - G[a, n] - G[b, m] + G[b, n]
    data = fespde.Observations(None, exact, "resistance", columns={"a": a, "b": b, "m": m, "n": n})
    mesh = Resistivity.mesh_for([data], electrodes, **interfaces, **keys)
    cells = fespde.FieldSpace(mesh, 0)
    model = Resistivity(cells, [data], electrodes=electrodes)
    values = model.predict(np.log(resistivity(cells.points))).values
    return np.abs(values / exact - 1), fespde.FieldSpace(mesh).unknowns


def main():
    line = np.c_[2.0 * np.arange(32), np.zeros(32)]
    grid = np.array([[2.0 * x, 2.0 * y, 0] for y in range(3) for x in range(10)])
    cases = {
        "half-space": half_space(100.0),
        "100 on 10": two_layers(100.0, 10.0, 4.0),
        "10 on 100": two_layers(10.0, 100.0, 4.0),
        "10 beside 100": contact(10.0, 100.0, 9.0),
    }
    print("ground, dimension, nodes; the largest error of each array in %")
    for (name, case), (electrodes, count) in itertools.product(
        cases.items(), [(line, 32), (grid, 10)]
    ):
        own, worst = arrays(count), {}
        for names in ([*own][:-1], ["pole-pole"]):
            errors, nodes = misses(electrodes, np.vstack([own[k] for k in names]), case)
            parts = np.split(errors, np.cumsum([len(own[k]) for k in names]))
            worst |= {k: f"{100 * part.max():.2f}" for k, part in zip(names, parts, strict=False)}
        print(f"{name}, {electrodes.shape[1]}D, {nodes}:", worst, flush=True)


if __name__ == "__main__":
    main()
