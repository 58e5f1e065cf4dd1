"""A problem file as a space, a prior, a model and a method.

Each section's keys are the arguments of the function that its type names, so a new argument
needs no change here, and a new type needs one line.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI
from pydantic import NonNegativeInt

from ..errors import InputError, unknown_name
from ..fem import shapes
from ..fem.mesh import Mesh
from ..fem.mesh_files import read_mesh
from ..fem.probe import OutsideMesh, Probe
from ..fem.space import FieldSpace
from ..inference.infer import METHODS, default_method
from ..linalg.parallel import Indices, on_root
from ..models.protocol import Model
from ..priors.laplacian import Laplacian
from ..priors.matern import Matern
from ..priors.protocol import Prior
from .measurements import Measurements, read_measurements
from .problem_file import ProblemFile, Source
from .problem_keys import checked_keys
from .problem_models import find_model
from .tables import Table, list_lines

T = TypeVar("T")
SHAPES: dict[str, Callable[..., Mesh]] = {
    "interval": shapes.interval,
    "rectangle": shapes.rectangle,
    "box": shapes.box,
    "shell": shapes.shell,
}
PRIORS: dict[str, Callable[..., Prior]] = {"matern": Matern, "laplacian": Laplacian}


@dataclass(frozen=True, eq=False)
class Problem:
    """All that `infer` needs.

    types: the name of the "model", the "prior" and the "method".
    inputs: every file that was read, the problem file first.
    warnings: what was skipped or repaired on the way.
    """

    file: ProblemFile
    space: FieldSpace
    measurements: Sequence[Measurements]
    model: Model
    prior: Prior
    method: Any
    seed: int
    types: Mapping[str, str]
    inputs: Sequence[Path]
    warnings: Sequence[str]


def read_problem(path: Path, *, points_only: bool = False) -> Problem:
    """Read, check and build everything, but solve nothing. Collective.

    points_only: the tables say where to measure, and need hold no values.
    """
    file = on_root(MPI.COMM_WORLD, lambda: ProblemFile.read(path))
    builder = _Builder(file)
    factory, sources = builder.model_factory(), file.sources
    mesh = builder.mesh()
    with file.section("field") as keys:
        space = builder.call(FieldSpace, keys, mesh)
    prior = builder.prior(space)
    measurements = [builder.measurements(source, space, points_only) for source in sources]
    model = builder.model(factory, space, measurements)
    method, seed = builder.method(prior, model)
    records = builder.types, builder.inputs, builder.warnings
    return Problem(file, space, measurements, model, prior, method, seed, *records)


@contextmanager
def outside_mesh(path: Path, lines: Indices) -> Iterator[None]:
    """Name the points that the block finds outside the mesh by their lines in a table."""
    try:
        yield
    except OutsideMesh as error:
        raise InputError(f"{path}, {list_lines(lines[error.indices].tolist())}: {error}") from None


def _choose(keys: dict[str, Any], key: str, among: Mapping[str, Any], default: str) -> str:
    """Take from `keys` the one that says which function takes the others."""
    name = keys.pop(key, default)
    if not isinstance(name, str) or name.lower() not in among:
        raise InputError(unknown_name(key, name, among))
    return name.lower()


def _require_one(keys: Mapping[str, Any], examples: Mapping[str, str]) -> None:
    if len(keys.keys() & examples.keys()) != 1:
        options = " or ".join(f'{key} = "{value}"' for key, value in examples.items())
        found = ", ".join(keys) or "none"
        raise InputError(f"needs one key such as {options}. Its keys are: {found}.")


def _seeded(seed: NonNegativeInt = 0) -> int:
    return seed


class _Builder:
    """Builds one section at a time, and notes which files it read and what it passed over."""

    def __init__(self, file: ProblemFile) -> None:
        self.file = file
        self.inputs = [file.path]
        self.types: dict[str, str] = {}
        self.warnings: list[str] = []

    def call(
        self,
        function: Callable[..., T],
        keys: Mapping[str, Any],
        *first: Any,
        elsewhere: Sequence[str] = (),
    ) -> T:
        """An argument that is annotated as a Path is an input file beside the problem file."""
        arguments = checked_keys(function, keys, len(first), elsewhere)
        paths = {k: self.input(value) for k, value in arguments.items() if isinstance(value, Path)}
        return function(*first, **arguments | paths)

    def input(self, name: str | Path) -> Path:
        self.inputs.append(path := self.file.locate(name))
        return path

    def mesh(self) -> Mesh:
        with self.file.section("mesh") as keys, warnings.catch_warnings(record=True) as repairs:
            warnings.simplefilter("always", UserWarning)
            _require_one(keys, {"file": "aquifer.msh", "shape": "rectangle"})
            if "shape" in keys:
                shape = _choose(keys, "shape", SHAPES, "")
                mesh = self.call(SHAPES[shape], keys, elsewhere=["shape"])
            else:
                path = self.input(str(keys.pop("file")))
                mesh = self.call(read_mesh, keys, path, elsewhere=["file"])
                if path.suffix.lower() in (".xdmf", ".xmf") and path.with_suffix(".h5").exists():
                    self.inputs.append(path.with_suffix(".h5"))
        self.warnings += [str(each.message) for each in repairs if each.category is UserWarning]
        return mesh

    def prior(self, space: FieldSpace) -> Prior:
        with self.file.section("prior") as keys:
            name = self.types["prior"] = _choose(keys, "type", PRIORS, "matern")
            return self.call(PRIORS[name], keys, space, elsewhere=["type"])

    def measurements(self, source: Source, space: FieldSpace, points_only: bool) -> Measurements:
        path = self.input(source.file)

        def read() -> Measurements:
            return read_measurements(
                Table.read(path, source.columns, source.decimal, source.sheet),
                source.quantity,
                source.noise,
                source.no_data,
                dimension=space.mesh.dimension,
                name=source.name,
                points_only=points_only,
            )

        found = on_root(space.comm, read)
        with outside_mesh(path, found.lines):
            Probe(space.function_space, found.observations.points)
        self.warnings += found.warnings
        return found

    def model_factory(self) -> Callable[..., Model]:
        with self.file.section("model") as keys:
            _require_one(keys, {"type": "darcy"})
            name = self.types["model"] = str(keys["type"])
            factory, module = find_model(name, self.file.path.parent)
            self.inputs += [module] if module else []
            try:
                inspect.signature(factory).bind_partial("space", "observations")
            except (TypeError, ValueError):
                raise InputError(f"{name} must take (space, observations) first.") from None
            return factory

    def model(
        self, factory: Callable[..., Model], space: FieldSpace, measurements: Sequence[Measurements]
    ) -> Model:
        observations = [each.observations for each in measurements]
        names = [each.name for each in observations]
        # What is learned about a set is filed under its name.
        observations = [
            replace(each, name=f"{each.name} ({number})") if names.count(each.name) > 1 else each
            for number, each in enumerate(observations, 1)
        ]
        with self.file.section("model") as keys:
            name = keys.pop("type")
            model = self.call(factory, keys, space, observations, elsewhere=["type"])
            if not hasattr(model, "predict"):
                raise InputError(f"{name} must return a model, not {type(model).__name__}.")
            return model

    def method(self, prior: Prior, model: Model) -> tuple[Any, int]:
        default = default_method(prior, model)
        default_name = next(name for name, method in METHODS.items() if method is default)
        with self.file.section("inference") as keys:
            name = self.types["method"] = _choose(keys, "method", METHODS, default_name)
            seed = self.call(_seeded, {"seed": keys.pop("seed", 0)})
            return self.call(METHODS[name], keys, elsewhere=["method", "seed"]), seed
