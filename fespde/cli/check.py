"""`fespde check`."""

from pathlib import Path

import numpy as np

from ..fem.boundaries import describe_bounds
from ..fem.memory import available_bytes, least_bytes
from ..fem.space import FieldSpace
from ..fem.unknowns import Scalars, TensorSpace, blocks_of
from ..files.problem.problem import read_problem
from ..files.report.noise import noise_form
from ..files.tables.measurements import Measurements
from ..linalg.parallel import total
from ..models.likelihood import likelihood_of
from ..priors.base.non_gaussian import left_out
from .terminal import say, warn


def check(path: Path) -> None:
    problem = read_problem(path)
    space, mesh, types = problem.space, problem.space.mesh, problem.types
    if mesh:
        cells = int(total(mesh.comm, mesh.domain.cell_set.size))
        say(f"Mesh: {cells:,} {mesh.cell} cells, {describe_bounds(mesh.bounds)}")
        say(f"Boundaries: {', '.join(sorted(mesh.boundaries)) or 'none named'}")
        if mesh.interfaces:
            say(f"Interfaces: {', '.join(sorted(mesh.interfaces))}")
        say(f"Regions: {', '.join(sorted(mesh.regions)) or 'none named'}")
    if lone := isinstance(space, FieldSpace):
        say(f"Field: {_size(space)}")
    else:
        for name, prior in problem.priors.items():
            say(f"Unknown {name}: {_size(space[name])}; prior: {prior}")
    for measurements in problem.measurements:
        say(describe_measurements(measurements))
    prior = f"prior: {types['prior']}; " * lone
    say(f"Model: {types['model']}; {prior}method: {types['method']}")
    describe_model(problem.model)
    laws = likelihood_of(problem.model).laws
    noises = [f"{kind} of {law.name}" for law in laws for kind in law.left_out]
    for law in (law for law in laws if law.groups):
        sizes = [len(rows) for rows, _ in law.groups]
        say(f"Groups of correlated errors in {law.name}: {len(sizes):,}, of up to {max(sizes):,}")
    unknowns = ["the field"] if lone else problem.priors
    say(f"To be learned: {', '.join([*unknowns, *left_out(problem.prior), *noises])}")
    if mesh:
        data = sum(each.size for each in problem.model.observations)
        degree = max(getattr(block.space, "degree", 0) for block in blocks_of(space))
        needed = least_bytes(mesh.comm.size, space.unknowns, mesh.cell, degree, data)
        available = available_bytes(mesh.comm)
        say(f"Memory: at least {needed / 1e9:,.1f} GB, of {available / 1e9:,.1f} GB")
    warn(problem.warnings)
    say(f"{path} is ready to run.")


def _size(space: FieldSpace | TensorSpace | Scalars) -> str:
    if isinstance(space, TensorSpace):
        return f"a tensor of {len(space.parts)} entries, each with {_size(space.field)}"
    if isinstance(space, FieldSpace):
        return f"{space.unknowns:,} unknowns of degree {space.degree}"
    each = f" for each of {', '.join(space.regions)}" if space.regions else ""
    return f"one {'positive ' * space.positive}number{each}"


def describe_model(model: object) -> None:
    if isinstance(description := getattr(model, "description", None), str) and description:
        say(description)


def describe_measurements(measurements: Measurements) -> str:
    """One line that would show a misread table."""
    observations, values = measurements.observations, measurements.observations.values
    noise = "learned"
    if observations.noise is not None:
        low, high = np.min(observations.noise), np.max(observations.noise)
        noise = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    noise = ", ".join([noise, *noise_form(observations)])
    headings = measurements.headings or {key: key for key in observations.columns}
    columns = ", ".join(
        role if role == heading else f"{role} = '{heading}'" for role, heading in headings.items()
    )
    where = f"at {len(values):,} points" if observations.placed else f"in {len(values):,} rows"
    if observations.crs:
        where += f" {'projected onto' if measurements.projected else 'in'} {observations.crs[:80]}"
    if observations.along_rays:
        angles = np.unique(observations.views)
        where = (
            f"of {len(values):,} rays at {len(angles):,} angles ({angles[0]:g}° to {angles[-1]:g}°)"
        )
    return (
        f"{observations.name}: {observations.quantity} {where}, from"
        f" {values.min():g} to {values.max():g}; noise {noise}; columns {columns}"
    )
