"""What each rank runs for the `on_ranks` fixture."""

import pickle
import sys
import traceback
from pathlib import Path

from mpi4py import MPI

import fespde  # noqa: F401  (sets the thread counts before NumPy starts)

exchange = Path(sys.argv[1])
function, arguments = pickle.loads(exchange.read_bytes())
try:
    result = function(*arguments)
except BaseException:
    traceback.print_exc()
    MPI.COMM_WORLD.Abort(1)  # or the other ranks would wait for this one
MPI.COMM_WORLD.barrier()
if MPI.COMM_WORLD.rank == 0:
    exchange.write_bytes(pickle.dumps(result))
