"""A run's state on disk, so that it can go on after being stopped, on any number of ranks."""

import json
import signal
import threading
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..atomic import replacing
from ..errors import InputError
from ..fem.space import FieldSpace
from ..linalg.parallel import on_root, total
from .run import Costs, Run, Stage

FORMAT = 1
INTERVAL = 60.0  # seconds


@dataclass
class Checkpoint:
    """`settings` describes the run: a checkpoint that was written with others is refused."""

    path: Path
    space: FieldSpace
    members: MPI.Comm
    settings: str
    _written: float = field(default_factory=time.monotonic)
    _stopping: bool = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let SIGTERM and Ctrl-C wait for the end of the step. A second one does not wait."""

        def stop(*_: object) -> None:
            if self._stopping and self.space.comm.size * self.members.size == 1:
                raise KeyboardInterrupt
            self._stopping = True

        numbers = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, stop) for number in numbers if main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def after_step(self, run: Run) -> None:
        wishes = np.array([self._stopping, time.monotonic() - self._written > INTERVAL], float)
        stop, due = total(self.members, total(self.space.comm, wishes))
        if stop or due:
            on_root(self.members, lambda: self.write(run))
            self._written = time.monotonic()
        if stop:
            raise KeyboardInterrupt

    def write(self, run: Run) -> None:
        comm, arrays, stages = self.space.comm, {}, {}
        for name, stage in run.stages.items():
            state = dict(stage.state if isinstance(stage.state, dict) else vars(stage.state))
            for key in [key for key, value in state.items() if isinstance(value, np.ndarray)]:
                arrays[f"{name}/{key}"] = comm.gather(state.pop(key))
            stages[name] = {**vars(stage), "state": state}
        numbering = comm.gather(self.space.numbering)
        record = {"format": FORMAT, "settings": self.settings, "stages": stages}
        record |= {"costs": asdict(run.costs), "history": run.history}

        def store() -> None:
            text = json.dumps(record, default=lambda number: number.item())
            whole: dict[str, Any] = {
                name: np.concatenate(blocks) for name, blocks in arrays.items()
            }
            with replacing(self.path) as draft, draft.open("wb") as file:
                np.savez(file, record=text.encode(), numbering=np.concatenate(numbering), **whole)

        on_root(comm, store)

    def restore(self, run: Run) -> None:
        if not on_root(self.space.comm, self.path.exists):
            return
        try:
            with np.load(self.path) as file:
                record = self._read(file)
        except (OSError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path} is damaged ({error}). Delete it to start anew."
            ) from error
        run.costs.__dict__.update(vars(Costs(**record["costs"])))
        run.history = record["history"]
        run.stages = {name: Stage(**stage) for name, stage in record["stages"].items()}

    def _read(self, file: Mapping[str, Any]) -> Any:
        record = json.loads(file["record"].item())
        if record["format"] > FORMAT:
            raise InputError(f"{self.path} was written by a newer fespde. Upgrade to go on.")
        if record["settings"] != self.settings:
            raise InputError(f"{self.path} belongs to another problem, method or seed.")
        rows = np.argsort(file["numbering"])[self.space.numbering]
        for name in file:
            if stage := name.rpartition("/")[0]:
                record["stages"][stage]["state"][name.rpartition("/")[2]] = file[name][rows]
        return record
