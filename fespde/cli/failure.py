"""How a command ends when it fails: with one message, and on all ranks."""

import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

from ..errors import InputError, SolveError
from ..text import write_line

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
# Seconds that a failed rank waits for the others to fail too.
_PATIENCE = 5.0


def exit_status(command: Callable[[], None]) -> int:
    """0; 2 for bad input; 130 after an interruption; 1 for any other failure."""
    ranks = _Ranks()
    try:
        command()
        sys.stdout.flush()
    except InputError as error:
        return ranks.fail(2, f"fespde: error: {error}")
    except SolveError as error:
        return ranks.fail(1, f"fespde: the model cannot be solved: {error}")
    except KeyboardInterrupt as interruption:
        return ranks.fail(130, f"fespde: stopped. {interruption}".strip())
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python flushes once more at its exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception:
        return ranks.fail(1, traceback.format_exc().rstrip())
    except SystemExit as stop:
        if not stop.code:
            return 0
        return ranks.fail(1, f"fespde: the model called sys.exit({stop.code!r}).")
    return 0


class _Ranks:
    """The ranks of this command, if a launcher started it."""

    def __init__(self) -> None:
        self.comm: Any = None
        self.rank = next((int(os.environ[v]) for v in _RANK_VARIABLES if v in os.environ), 0)
        if "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_SIZE" in os.environ or self._slurm():
            try:
                from mpi4py import MPI
            except ImportError:
                return
            # On a communicator of its own, our barrier can match no other collective call.
            self.comm, self.rank = MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.rank

    @staticmethod
    def _slurm() -> bool:
        return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1

    def fail(self, status: int, message: str) -> int:
        if self.comm is not None and not self._all_failed():
            # The others wait in some collective call, which only an abort can end.
            time.sleep(min(0.5 * self.rank, _PATIENCE))  # the lowest failed rank speaks
            write_line(sys.stderr, f"On rank {self.rank}: {message}")
            self.comm.Abort(status)
        if self.rank == 0:
            write_line(sys.stderr, message)
        # The launcher kills all ranks as soon as one exits with a failure.
        if self.comm is not None:
            self.comm.Barrier()
        elif self.rank > 0:
            time.sleep(_PATIENCE)
        return status

    def _all_failed(self) -> bool:
        arrival, deadline = self.comm.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrival.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True
