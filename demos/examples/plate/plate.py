"""Steady heat flow whose conductivity exp(x) (1 + T²) grows with the temperature."""

from firedrake import DirichletBC, FunctionSpace, dx, exp, grad, inner

import fespde


def plate(space, observations, heating=10.0):
    V = FunctionSpace(space.mesh.domain, "CG", 2)

    def residual(T, v, x):
        return (exp(x) * (1 + T**2) * inner(grad(T), grad(v)) - heating * v) * dx(degree=4)

    cold = DirichletBC(V, 0, space.mesh.boundary("west"))
    return fespde.PDE(space, observations, V, residual, cold)
