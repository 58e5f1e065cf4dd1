"""The output folder of a run: whose it is, and which inputs it came from."""

import fcntl
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

from mpi4py import MPI

from ...atomic import remove_drafts, write_text, writing
from ...errors import InputError
from ...linalg.parallel import on_root
from ...text import read_bytes
from ..results import DERIVED, REPORT, check_output
from ..store.layout import RESULT
from .automatic_mesh import MeshPlan
from .images import COLOURS
from .problem import Problem, read_problem

RECORD, CHECKPOINT, VERSION = "run.json", "checkpoint.npz", 1


@dataclass(frozen=True)
class RunFolder:
    """All methods are collective. Rank 0 alone looks at the disk, so that all ranks agree."""

    path: Path
    comm: ClassVar[MPI.Comm] = MPI.COMM_WORLD

    @property
    def checkpoint(self) -> Path:
        return self.path / CHECKPOINT

    @property
    def report(self) -> Path:
        return self.path / REPORT

    def holds(self, name: str) -> bool:
        return on_root(self.comm, lambda: os.path.exists(self.path / name))  # noqa: PTH110

    @property
    def finished(self) -> bool:
        return self.holds(RESULT) and self.holds(REPORT)

    @property
    def plan(self) -> MeshPlan:
        """That of the automatic mesh of the run in this folder."""
        plan: MeshPlan = on_root(self.comm, self._record)["mesh"]
        return plan

    def start_anew(self, problem: Problem) -> None:
        """On the problem's new mesh. Stopped at any moment, the run can still be resumed."""
        on_root(self.comm, lambda: self.checkpoint.unlink(missing_ok=True))
        on_root(self.comm, lambda: self._write_record(problem))

    def require_available(self, resume: bool) -> None:
        """Refuse a folder where a new run would lose something. A record alone is no loss."""
        check_output(self.path, self.comm, overwrite=True)
        recorded = self.holds(RECORD) and on_root(self.comm, self._record)
        held = [name for name in (CHECKPOINT, RESULT, *DERIVED) if self.holds(name)]
        if held and not (resume and recorded):
            go_on = ", or add --resume to go on with it" if recorded and not self.finished else ""
            raise InputError(
                f"{self.path} already holds a run ({', '.join(held)})."
                f" Choose another folder{go_on}."
            )

    @contextmanager
    def claim(self, problem: Problem, resume: bool) -> Iterator[None]:
        """Keep other runs out, and record this one's inputs or check that they are unchanged."""
        with ExitStack() as stack:
            on_root(self.comm, lambda: self._lock(stack))
            self.require_available(resume)
            if resume and self.holds(RECORD):
                self._require_unchanged(problem)
            else:
                on_root(self.comm, lambda: self._write_record(problem))
            yield

    def problem(self) -> Problem:
        """The problem of the run in this folder, built again from its unchanged inputs."""

        def locate() -> Path:
            places = [self.path / str(place) for place in self._record()["problem"]]
            return next((place for place in places if place.exists()), places[-1])

        channel = self.path.name if self.path.name in COLOURS else COLOURS[0]
        problem = read_problem(on_root(self.comm, locate), channel=channel, plan=self.plan)
        self._require_unchanged(problem)
        return problem

    def _lock(self, stack: ExitStack) -> None:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            folder = os.open(self.path, os.O_RDONLY)
        stack.callback(os.close, folder)
        with suppress(OSError):  # some cluster file systems have no locks
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another run is writing to {self.path}. Wait for it, or choose another folder."
                ) from None
            remove_drafts(self.path, [CHECKPOINT, RESULT, *DERIVED])

    def _write_record(self, problem: Problem) -> None:
        path = problem.file.path.parent.resolve() / problem.file.path.name
        # The relative path survives a move of both; the absolute one, a move of this folder.
        places = [os.path.relpath(path, self.path.resolve()), str(path)]
        record = {"version": VERSION, "problem": places, "sha256": _digests(problem)}
        record |= {"mesh": asdict(problem.automatic.plan)} if problem.automatic else {}
        write_text(self.path / RECORD, json.dumps(record, indent=2) + "\n")

    def _record(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads((self.path / RECORD).read_bytes())
            places, digests = list(record["problem"]), dict(record["sha256"])
            plan = MeshPlan(**record.get("mesh", {"plain": True}))
            return {"problem": places, "sha256": digests, "mesh": plan}
        raise InputError(
            f"{self.path / RECORD} is missing, or is not from `fespde run`. Name another folder."
        )

    def _require_unchanged(self, problem: Problem) -> None:
        def compare() -> None:
            old, new = self._record()["sha256"], _digests(problem)
            if changed := [name for name in new if old.get(name) != new[name]]:
                raise InputError(
                    f"{', '.join(changed)} changed since the run in {self.path} began. Restore"
                    " what it was, or start a new run in another folder."
                )

        on_root(self.comm, compare)


def _digests(problem: Problem) -> dict[str, str]:
    folder = problem.file.path.parent
    return {
        os.path.relpath(path, folder): hashlib.sha256(read_bytes(path)).hexdigest()
        for path in problem.inputs
    }
