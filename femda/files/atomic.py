"""Writes that either finish or leave the earlier file whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root, together


@contextmanager
def staging(comm: MPI.Comm, folder: Path, inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once the block has finished on all ranks. Collective.

    If one of them would replace one of the `inputs`, none moves.
    """

    def begin() -> Path:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix=".femda-partial-", dir=folder))

    def finish() -> None:
        require_apart([folder / written.name for written in scratch.iterdir()], inputs)
        with writing(folder):
            # Index files last, so that they never name a piece that is not there yet.
            files = sorted(scratch.iterdir(), key=lambda path: (path.suffix == ".pvd", path.suffix == ".pvtu"))
            for written in files:  # a write may fail this late
                with written.open("rb") as stream:
                    os.fsync(stream.fileno())
                if (folder / written.name).is_dir():
                    raise OSError(f"{written.name} is a folder there")
            for written in files:
                written.replace(folder / written.name)

    scratch = on_root(comm, begin)
    try:
        with together(comm), writing(folder):
            yield scratch
        on_root(comm, finish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise FemdaError(f"Cannot write to {path}: {reason}. Choose another place, or make room.") from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Parsers raise whatever they trip over. Within the block, all of it is the file's fault."""
    try:
        yield
    except FemdaError:
        raise
    except PermissionError:
        raise FemdaError(f"There is no permission to read {path}.") from None
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error)[:200]}"
        raise FemdaError(f"Cannot read {path}: it is damaged, or not what its ending says ({reason}).") from error


def require_apart(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    for output in outputs:
        if output.exists() and any(given.exists() and output.samefile(given) for given in inputs):
            raise FemdaError(f"The output {output} would overwrite an input of this command. Choose another with -o.")


def require_file(path: Path, what: str) -> None:
    if not path.is_file():
        raise FemdaError(f"The {what} {path} {'is not a file' if path.exists() else 'does not exist'}. Check the path.")
