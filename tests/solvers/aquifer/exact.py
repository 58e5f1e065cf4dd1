"""Drawdowns from the textbooks, and a mesh that is graded towards wells."""

from functools import cache

import numpy as np
from scipy import integrate, special

import fespde


def theis(r, t, T, S):
    """For a unit rate, and zero before it begins."""
    return special.exp1(r**2 * S / (4 * T * np.maximum(t, 1e-30))) / (4 * np.pi * T)


@np.vectorize
def hantush(r, t, T, S, leakage):
    b = r**2 * leakage / (4 * T)
    start = np.log(r**2 * S / (4 * T * t))
    area = integrate.quad(lambda x: np.exp(-np.exp(x) - b * np.exp(-x)), start, 10, limit=200)[0]
    return area / (4 * np.pi * T)


def hunt(distance, t, T, S, conductance):
    """The share of a well's water that a straight river gives up (Hunt 1999)."""
    a, b = distance * np.sqrt(S / (4 * T * t)), conductance * np.sqrt(t / (4 * S * T))
    return special.erfc(a) - np.exp(-(a**2)) * special.erfcx(a + b)


@cache
def graded(radius, size=1.0):
    """A disc about a well at the origin, whose rim is "far". The line "stream" is x = 30."""

    def build(gmsh):
        occ, half = gmsh.model.occ, np.sqrt(radius**2 - 30**2) * 0.95
        disc, well = occ.addDisk(0, 0, 0, radius, radius), occ.addPoint(0, 0, 0)
        line = occ.addLine(occ.addPoint(30, -half, 0), occ.addPoint(30, half, 0))
        pieces = occ.fragment([(2, disc)], [(1, line), (0, well)])[1]
        occ.synchronize()
        stream = [tag for _, tag in pieces[1]]
        rim = [tag for _, tag in gmsh.model.getEntities(1) if tag not in stream]
        gmsh.model.addPhysicalGroup(1, stream, name="stream")
        gmsh.model.addPhysicalGroup(1, rim, name="far")
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, _: min(size + 0.25 * np.hypot(x, y), radius / 8)
        )

    return fespde.generate_mesh(build)
