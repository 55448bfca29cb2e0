"""The entry point, which turns errors into one line on rank 0."""

import contextlib
import io
import sys
import time
import traceback
import warnings
from collections.abc import Sequence

from mpi4py import MPI

from dolfinx_fraclap._cli import commands
from dolfinx_fraclap._cli.arguments import parse_arguments
from dolfinx_fraclap._cli.info import info
from dolfinx_fraclap._cli.run import Run

_EXPECTED = (ValueError, OSError, MemoryError, ImportError, RuntimeError)
_SECONDS_FOR_THE_OTHERS = 30


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    comm = MPI.COMM_WORLD

    def show_warning(message: Warning | str, *where: object) -> None:
        if comm.rank == 0:
            print(f"fraclap: warning: {message}", file=sys.stderr, flush=True)

    try:
        with contextlib.redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()):
            options = parse_arguments(sys.argv[1:] if words is None else words)
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            if options.command == "info":
                info(comm)
                return 0
            return getattr(commands, options.command)(Run(options, comm))
    except KeyboardInterrupt:
        return _fail(comm, "fraclap: interrupted", 130)
    except _EXPECTED as error:
        return _fail(comm, "fraclap: error: " + " ".join(str(error).split()), 1)
    except Exception:
        return _fail(comm, traceback.format_exc(), 1)


def _fail(comm: MPI.Comm, message: str, status: int) -> int:
    """Say it once if all the ranks failed. If not, the others would wait for ever, so abort."""
    together, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_FOR_THE_OTHERS
    while not together.Test():
        if time.monotonic() > deadline:
            print(f"{message} (on rank {comm.rank})", file=sys.stderr, flush=True)
            comm.Abort(status)
        time.sleep(0.01)
    if comm.rank == 0:
        print(message, file=sys.stderr, flush=True)
    comm.barrier()  # a launcher may end the job as soon as one rank has failed
    return status
