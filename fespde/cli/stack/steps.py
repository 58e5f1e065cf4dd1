"""A build as steps that overlap where they can, and that are not repeated once they are done."""

import fcntl
import os
import subprocess
import sysconfig
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Console
from rich.text import Text

from ...atomic import writing
from ...errors import InputError
from ...launch import ALLOW_ROOT

# Seconds between signs of life in a log, where no spinner turns.
_HEARTBEAT = 60


@dataclass(frozen=True)
class Shell:
    """Runs one step's commands, with the programs of `environment` first on PATH."""

    environment: Path
    log: Path
    variables: Mapping[str, str]

    def run(self, *command: str | Path, **variables: str) -> None:
        path = f"{self.environment / 'bin'}{os.pathsep}{self.variables.get('PATH', os.defpath)}"
        with self.log.open("a") as log:
            print("$", *command, file=log, flush=True)
            subprocess.run(
                command,
                # Building petsc4py starts MPI, which Open MPI refuses to root.
                env={**self.variables, **ALLOW_ROOT, "PATH": path, **variables},
                cwd=self.log.parent,
                stdout=log,
                stderr=subprocess.STDOUT,
                check=True,
            )

    def install(self, *arguments: str, **variables: str) -> None:
        # pip's own cache would hand back a wheel that was built with other options.
        python = self.environment / "bin" / "python"
        self.run(python, "-m", "pip", "install", "--no-cache-dir", *arguments, **variables)


@dataclass(frozen=True)
class Step:
    """beside: it runs at the same time as the step before it, and not afterwards."""

    name: str
    title: str
    action: Callable[[Shell], None]
    beside: bool = False


@dataclass(frozen=True)
class Build:
    """Steps that fill `environment`, and keep their logs and stamps in `folder`."""

    folder: Path
    environment: Path
    steps: Sequence[Step]
    variables: Mapping[str, str] = field(default_factory=lambda: dict(os.environ))

    @property
    def begun(self) -> bool:
        return any(self._stamp(step).exists() for step in self.steps)

    @property
    def finished(self) -> bool:
        return all(self._stamp(step).exists() for step in self.steps)

    def shell(self, name: str) -> Shell:
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        return Shell(self.environment, self.folder / f"{name}.log", self.variables)

    def run(self, console: Console) -> None:
        """Run the steps that have not yet finished."""
        if self.finished:
            return
        stages: list[list[Step]] = []
        for step in self.steps:
            stages += [] if step.beside else [[]]
            stages[-1].append(step)
        with self._lock(console):
            for stage in stages:
                self._run_together([s for s in stage if not self._stamp(s).exists()], console)

    def _run_together(self, steps: Sequence[Step], console: Console) -> None:
        start = spoken = time.monotonic()
        failure = None
        with console.status("") as status, ThreadPoolExecutor() as pool:
            running: dict[Future[None], Step] = {pool.submit(self._run, s): s for s in steps}
            for step in () if console.is_terminal else steps:
                console.print(f"{self._label(step)} ...")
            while running:
                done = wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done
                now = time.monotonic()
                for future in done:
                    failure = failure or future.exception()
                    outcome = "failed after" if future.exception() else "done in"
                    label = self._label(running.pop(future))
                    console.print(f"{label}: {outcome} {now - start:.0f} s")
                progress = f"{'; '.join(map(self._label, running.values()))}: {now - start:.0f} s"
                status.update(Text(progress))
                if running and not console.is_terminal and now - spoken > _HEARTBEAT:
                    console.print(f"{progress} so far")
                    spoken = now
        if failure:
            raise failure

    def _run(self, step: Step) -> None:
        with explained(shell := self.shell(step.name)):
            step.action(shell)
        self._stamp(step).touch()

    def _label(self, step: Step) -> str:
        return f"[{self.steps.index(step) + 1}/{len(self.steps)}] {step.title}"

    def _stamp(self, step: Step) -> Path:
        return self.folder / f"{step.name}.done"

    @contextmanager
    def _lock(self, console: Console) -> Iterator[None]:
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = (self.folder / "lock").open("w")
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                console.print(f"Waiting for another set-up that builds in {self.folder}.")
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:
                pass  # some clusters' file systems have no locks
            yield


@contextmanager
def explained(shell: Shell) -> Iterator[None]:
    """Turn a command's failure into the end of its log."""
    try:
        yield
    except subprocess.CalledProcessError as error:
        tail = "\n".join(shell.log.read_text(errors="replace").splitlines()[-15:])
        raise InputError(
            f"a step failed; {shell.log} ends with:\n{tail}\n"
            "Mend the cause and run `fespde setup` again: it goes on from this step."
        ) from error


def cache_folder(name: str) -> Path:
    """Where the stack of this name lies, for this version of Python."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(os.environ.get("FESPDE_CACHE") or user_cache / "fespde").absolute()
    return cache / f"{name}-{sysconfig.get_config_var('SOABI')}"
