"""What each rank runs for the `on_ranks` fixture: one call for each file named on stdin."""

import faulthandler
import pickle
import sys
import time
import traceback
from pathlib import Path

from mpi4py import MPI

import fespde  # noqa: F401  (sets the thread counts before NumPy starts)

WORLD = MPI.COMM_WORLD


def next_request():
    """The other ranks sleep while rank 0 reads: a busy wait would slow the tests in between."""
    line = sys.stdin.readline().strip() if WORLD.rank == 0 else None
    arrival = WORLD.Ibarrier()
    while not arrival.Test():
        time.sleep(0.05)
    return WORLD.bcast(line)


for exchange in map(Path, iter(next_request, "")):
    faulthandler.dump_traceback_later(900, exit=True)
    try:
        function, arguments = pickle.loads(exchange.read_bytes())
        result = function(*arguments)
    except BaseException:
        traceback.print_exc()
        WORLD.Abort(1)  # or the other ranks would wait for this one
    WORLD.barrier()
    faulthandler.cancel_dump_traceback_later()
    if WORLD.rank == 0:
        exchange.write_bytes(pickle.dumps(result))
        print(f"answered {exchange}", flush=True)
