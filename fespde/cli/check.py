"""`fespde check`."""

from pathlib import Path

import numpy as np

from ..fem.boundaries import describe_bounds
from ..fem.memory import available_bytes, least_bytes
from ..files.problem.problem import read_problem
from ..files.tables.measurements import Measurements
from ..linalg.parallel import total
from ..priors.base.non_gaussian import left_out
from .terminal import say, warn


def check(path: Path) -> None:
    problem = read_problem(path)
    space, mesh, types = problem.space, problem.space.mesh, problem.types
    cells = int(total(mesh.comm, mesh.domain.cell_set.size))
    say(f"Mesh: {cells:,} {mesh.cell} cells, {describe_bounds(mesh.bounds)}")
    say(f"Boundaries: {', '.join(sorted(mesh.boundaries)) or 'none named'}")
    if mesh.interfaces:
        say(f"Interfaces: {', '.join(sorted(mesh.interfaces))}")
    say(f"Regions: {', '.join(sorted(mesh.regions)) or 'none named'}")
    say(f"Field: {space.unknowns:,} unknowns of degree {space.degree}")
    for measurements in problem.measurements:
        say(describe_measurements(measurements))
    say(f"Model: {types['model']}; prior: {types['prior']}; method: {types['method']}")
    noises = [f"noise of {each.name}" for each in problem.model.observations if each.noise is None]
    say(f"To be learned: {', '.join(['the field', *left_out(problem.prior), *noises])}")
    data = sum(each.size for each in problem.model.observations)
    needed = least_bytes(mesh.comm.size, space.unknowns, mesh.cell, space.degree, data)
    say(f"Memory: at least {needed / 1e9:,.1f} GB, of {available_bytes(mesh.comm) / 1e9:,.1f} GB")
    warn(problem.warnings)
    say(f"{path} is ready to run.")


def describe_measurements(measurements: Measurements) -> str:
    """One line that would show a misread table."""
    observations, values = measurements.observations, measurements.observations.values
    noise = "learned"
    if observations.noise is not None:
        low, high = np.min(observations.noise), np.max(observations.noise)
        noise = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    columns = ", ".join(
        role if role == heading else f"{role} = '{heading}'"
        for role, heading in measurements.headings.items()
    )
    where = f"at {len(values):,} points"
    if observations.crs:
        where += f" {'projected onto' if measurements.projected else 'in'} {observations.crs[:80]}"
    if observations.along_rays:
        angles = np.unique(observations.points[:, 0])
        where = (
            f"of {len(values):,} rays at {len(angles):,} angles ({angles[0]:g}° to {angles[-1]:g}°)"
        )
    return (
        f"{observations.name}: {observations.quantity} {where}, from"
        f" {values.min():g} to {values.max():g}; noise {noise}; columns {columns}"
    )
