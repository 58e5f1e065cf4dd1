"""The tables of a problem file. Firedrake takes seconds to import, and nothing here needs it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ...errors import InputError
from ...linalg.parallel import on_root
from ..tables.coordinates import Frame, find_axes
from ..tables.measurements import Measurements, read_measurements
from ..tables.projection import map_of
from ..tables.tables import AXES, GLOBE, Table
from .file import ProblemFile, Source
from .models import installed_model

# Up to here a trial of a table's contents takes no time that one would notice.
_TRIAL_ROWS = 20_000
_SHAPE_DIMENSIONS = {"interval": 1, "rectangle": 2, "disc": 2, "box": 3, "shell": 3}
# What `read_ahead` has read, on rank 0, until it is asked for.
_ahead: dict[str, Table] = {}


class TableReader:
    """Reads one table after another. The first that has a projection sets it for the rest."""

    def __init__(self, file: ProblemFile) -> None:
        self.file = file
        self.crs, self._chosen = "", False

    def read(self, source: Source, dimension: int | None, points_only: bool) -> Measurements:
        """Collective. `dimension` is that of the mesh, if there is one yet."""

        def read() -> Measurements:
            table = _ahead.pop(repr(source), None) or _table(self.file, source)
            return self.interpret(table, source, dimension, points_only)

        found, self.crs, self._chosen = on_root(
            MPI.COMM_WORLD, lambda: (read(), self.crs, self._chosen)
        )
        return found

    def interpret(
        self, table: Table, source: Source, dimension: int | None, points_only: bool
    ) -> Measurements:
        if not self.file.plain_tables and _has_no_places(table):
            dimension = 0
        frame = Frame(
            dimension,
            self.crs or self._stated_crs(),
            chosen=self._chosen,
            meshed=dimension is None,
            sized=dimension is not None or self.file.states_lengths,
        )
        found = read_measurements(
            table,
            source.quantity,
            source.noise,
            source.no_data,
            frame=frame,
            crs=source.crs,
            name=source.name,
            points_only=points_only,
        )
        if not self.crs:
            self.crs, self._chosen = found.observations.crs, found.projected and not frame.crs
        return found

    def _stated_crs(self) -> str:
        stated = (map_of(each.crs) for each in self.file.sources if isinstance(each, Source))
        return next(filter(None, stated), "")


@contextmanager
def read_ahead(path: Path, points_only: bool) -> Iterator[None]:
    """Refuse a problem whose sections or tables are wrong on any mesh. Collective.

    Within the block, a `TableReader` does not open the tables again.
    """
    try:
        on_root(MPI.COMM_WORLD, lambda: _try_tables(ProblemFile.read(path), points_only))
        yield
    finally:
        _ahead.clear()


def _table(file: ProblemFile, source: Source) -> Table:
    return Table.read(file.locate(source.file), source.columns, source.decimal, source.sheet)


def _has_no_places(table: Table) -> bool:
    """Whether its readings belong to times or wells alone."""
    has = {role for role in (*AXES, *GLOBE, "time", "well") if table.find(role) is not None}
    return bool(has) and has <= {"time", "well"}


def _try_tables(file: ProblemFile, points_only: bool) -> None:
    # What a table must hold depends on the model, so a mistake in its name comes first.
    with file.section("model") as keys:
        if "type" not in keys:
            return
        if ":" not in file.model_type:
            installed_model(str(keys["type"]))
    if not file.plain_tables:
        return
    tables = [(_table(file, each), each) for each in file.sources if isinstance(each, Source)]
    _ahead.update({repr(source): table for table, source in tables})
    if not tables or any(len(table.sheet.lines) > _TRIAL_ROWS for table, _ in tables):
        return
    errors = []
    for dimension in _dimensions(file, tables[0][0]):
        reader = TableReader(file)
        try:
            for table, source in tables:
                reader.interpret(table, source, dimension, points_only)
        except InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def _dimensions(file: ProblemFile, table: Table) -> list[int | None]:
    """Those that the mesh may turn out to have, the likeliest first."""
    if file.leaves_mesh_open:
        return [None]
    if dimension := _SHAPE_DIMENSIONS.get(str(file.sections["mesh"].get("shape")).lower()):
        return [dimension]
    likeliest = 2
    with suppress(InputError):
        likeliest = len(find_axes(table, None))
    return [likeliest, *{1, 2, 3} - {likeliest}]
