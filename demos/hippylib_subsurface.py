"""hIPPYlib's subsurface tutorial: the mode and the Laplace std of a log permeability."""

import argparse
from pathlib import Path

import numpy as np
from firedrake import DirichletBC, FunctionSpace, SpatialCoordinate, dx, exp, grad, inner

import fespde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=64, help="cells along each side")
parser.add_argument("--observations", type=Path, required=True, help="a table of x,y,value")
parser.add_argument("--out", type=Path, required=True, help="receives x,y,map,std,prior_std")
options = parser.parse_args()

mesh = fespde.rectangle([[0, 1], [0, 1]], options.cells)
space = fespde.FieldSpace(mesh)
V = FunctionSpace(mesh.domain, "CG", 2)
_, y = SpatialCoordinate(mesh.domain)
ends = DirichletBC(V, y, mesh.boundary("south") + mesh.boundary("north"))
heads = fespde.read_observations(options.observations, "state", noise=0.01)


def residual(u, v, m):
    return exp(m) * inner(grad(u), grad(v)) * dx(degree=4)


model = fespde.PDE(space, [heads], V, residual, ends)

# BiLaplacianPrior(gamma, delta, Θ, robin_bc=True), where Θ has the eigenvalues 2 and 1/2.
gamma, delta = 0.1, 0.5
kappa = np.sqrt(delta / gamma)
prior = fespde.Matern(
    space,
    range=np.sqrt(8) / kappa * np.sqrt([2, 1 / 2]),
    angle=45,
    delta=gamma**2,
    mean=0.0,
    boundary=1 / (1.42 * np.sqrt(1.25)),  # its Robin term ignores that nᵀΘn = 1.25 on every side
    mass="consistent",
)

posterior = fespde.infer(prior, model, fespde.Laplace(tolerance=1e-4, samples=8))

(fit,) = posterior.fits
misfit = np.sum(((fit.predicted - heads.values) / fit.noise) ** 2) / 2
cost = misfit - prior.log_density(posterior.mean)
columns = [space.points, posterior.mean, posterior.std, posterior.prior_std]
blocks = mesh.comm.gather(np.column_stack(columns))
if mesh.comm.rank == 0:
    table = np.vstack(blocks)
    table = table[np.lexsort(np.round(table[:, :2], 9).T)]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(options.out, table, "%.9g", ",", header="x,y,map,std,prior_std", comments="")
    print(f"cost {cost:.6f}")
