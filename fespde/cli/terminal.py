"""What commands print. Only rank 0 does."""

import sys
from collections.abc import Iterable

from mpi4py import MPI


def say(line: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages if MPI.COMM_WORLD.rank == 0 else ():
        print(f"Warning: {message}", file=sys.stderr, flush=True)
