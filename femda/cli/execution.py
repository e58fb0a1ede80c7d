"""Runs one command on all ranks, and turns its outcome into output and an exit status."""

import atexit
import json
import os
import shlex
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from mpi4py import MPI

from ..report import summaries
from ..runtime.errors import FemdaError
from ..runtime.journal import journal
from ..runtime.parallel import together
from . import catalogue, model_commands, problem_commands
from .doctor import foreign_launcher
from .parser import parser

_INTERRUPTED = 130
_COMMANDS = {
    "run": problem_commands.run_command,
    "train": problem_commands.train_command,
    "identify": problem_commands.identify_command,
    "filter": problem_commands.filter_command,
    "estimate": model_commands.estimate_command,
    "export": model_commands.export_command,
    "place": model_commands.place_command,
    "info": model_commands.info_command,
    "list": catalogue.list_command,
    "new": catalogue.new_command,
}


def execute(own: list[str], words: list[str], alone: bool) -> int:
    """`alone` means that the process runs nothing but this command."""
    comm = MPI.COMM_WORLD
    arguments = parser(speaks=comm.rank == 0).parse_args(own)
    line = shlex.join([*(["mpirun", "-n", str(comm.size)] if comm.size > 1 else []), "femda", *words])
    if arguments.json and alone:
        atexit.register(os.dup2, 2, 1)  # PETSc has its say after Python has ended
    try:
        with (
            _stdout_to_stderr() if arguments.json else nullcontext(),
            journal(line, _tell) as kept,
            together(comm),
        ):
            if mismatch := foreign_launcher(comm.size):
                raise FemdaError(mismatch)
            summary = _COMMANDS[arguments.command](arguments, comm)
    except FemdaError as error:
        if comm.rank == 0:
            print(f"femda: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if comm.size > 1:  # the others may be waiting in MPI, where no signal reaches them
            time.sleep(1)
            comm.Abort(_INTERRUPTED)
        return _INTERRUPTED
    except Exception:
        if comm.rank == 0:
            traceback.print_exc()
        return 1
    if comm.rank == 0:
        whole = summary | {"warnings": kept.warnings}
        print(json.dumps(whole, indent=2) if arguments.json else summaries.text(summary), flush=True)
    return 0


def _tell(warning: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"femda: warning: {warning}", file=sys.stderr)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """By descriptor, so that what PETSc and the user's module print is turned aside too."""
    sys.stdout.flush()
    kept, stream = os.dup(1), sys.stdout
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    try:
        yield
    finally:
        sys.stdout = stream
        os.dup2(kept, 1)
        os.close(kept)
