"""`fespde simulate`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..atomic import write_text, writing
from ..errors import InputError
from ..files.problem.problem import Problem, read_problem
from ..files.store.node_table import NodeTable
from ..files.tables.field_table import read_field
from ..files.tables.tables import AXES, to_csv
from ..linalg.parallel import on_root, scale_rows
from ..models.observations import common_crs
from ..priors.base.non_gaussian import left_out
from .terminal import say, warn

TRUE_FIELD = "true_field.csv"


def simulate(path: Path, output: Path, field: Path | None, seed: int, noise: float | None) -> None:
    problem = read_problem(path, points_only=True)
    space, rng = problem.space, np.random.default_rng(seed)
    targets = [output / name for name in _file_names(problem)]
    on_root(space.comm, lambda: _require_new([*targets, output / TRUE_FIELD]))
    for each in problem.model.observations:
        if each.noise is None and noise is None:
            raise InputError(
                f"{path}: {each.name} states no noise. Set noise in its [[observations]], or give"
                " --noise."
            )
    warn(problem.warnings)
    if field is None:
        truth = problem.prior.sample(rng, 1)[:, 0]
        if guesses := [f"{k} = {h.value:.4g}" for k, h in left_out(problem.prior).items()]:
            say(f"For what the prior leaves out, the draw takes {', '.join(guesses)}.")
    else:
        truth, notes = read_field(field, space, common_crs(problem.model.observations))
        warn(notes)

    data, axes = problem.model.predict(truth).values, AXES[: space.mesh.dimension]
    texts = {}
    for target, measurements in zip(targets, problem.measurements, strict=True):
        each = measurements.observations
        exact, data = data[: each.size].reshape(each.values.shape), data[each.size :]
        std = np.full(len(exact), noise if each.noise is None else each.noise)
        values = exact + scale_rows(std, rng.standard_normal(exact.shape))
        texts[target] = measurements.to_csv(values)
    nodes = NodeTable(space)
    texts[output / TRUE_FIELD] = to_csv([*axes, "value"], [nodes.points, nodes.gather(truth)])
    for target, text in texts.items():
        on_root(space.comm, partial(write_text, target, text))
    say(f"Wrote {', '.join(map(str, texts))}")


def _file_names(problem: Problem) -> list[str]:
    """Each set's own name as a CSV file, numbered where names would clash."""
    names = [f"{each.path.stem}.csv" for each in problem.measurements]
    if len({*names, TRUE_FIELD}) <= len(names):
        return [f"{number}-{name}" for number, name in enumerate(names, 1)]
    return names


def _require_new(paths: Sequence[Path]) -> None:
    for path in paths:
        with writing(path):
            if path.exists():
                raise InputError(f"{path} already exists. Choose another folder.")
