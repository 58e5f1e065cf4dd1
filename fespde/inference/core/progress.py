"""A run's progress on the terminal. Only rank 0 shows it."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from ...text import write_line

Record = Mapping[str, float]
Callback = Callable[[str, Record], None]
_SECONDS_BETWEEN_LINES = 10.0


def _state(record: Record) -> str:
    parts = {"misfit": "misfit {:.4g}", "gradient_evaluations": "{:,.0f} gradients"}
    return ", ".join(text.format(record[key]) for key, text in parts.items() if key in record)


@contextmanager
def progress_display() -> Iterator[Callback]:
    """A callback for `infer`: a bar a stage on a terminal, and otherwise a line now and then."""
    console = Console(stderr=True)
    if MPI.COMM_WORLD.rank > 0:
        yield lambda stage, record: None
    elif not console.is_terminal or console.is_dumb_terminal:
        yield _Lines()
    else:
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[state]}", markup=False),
        )
        with Progress(*columns, console=console) as bars:
            yield lambda stage, record: _advance(bars, stage, record)
            _complete_last(bars)


def _advance(bars: Progress, stage: str, record: Record) -> None:
    if not bars.tasks or bars.tasks[-1].description != stage:
        _complete_last(bars)
        bars.add_task(stage, state="")
    done, limit = record["iteration"], record["limit"]
    bars.update(bars.task_ids[-1], completed=done, total=limit, state=_state(record))


def _complete_last(bars: Progress) -> None:
    """Most stages end before their limit."""
    for task in bars.tasks[-1:]:
        bars.update(task.id, total=task.completed)


class _Lines:
    def __init__(self) -> None:
        self.stages: set[str] = set()
        self.start = self.last = time.monotonic()

    def __call__(self, stage: str, record: Record) -> None:
        now = time.monotonic()
        if stage not in self.stages or now - self.last > _SECONDS_BETWEEN_LINES:
            self.stages.add(stage)
            self.last = now
            count = f"{stage}: {record['iteration']:.0f} of at most {record['limit']:.0f}"
            line = ", ".join(filter(None, [count, _state(record)]))
            write_line(sys.stderr, f"[{now - self.start:4.0f} s] {line}")
