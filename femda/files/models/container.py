"""An HDF5 file shared by all ranks. Serial h5py will do: rank 0 writes piece by piece, and each rank reads its slab."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from ...runtime.errors import FemdaError
from ...runtime.exchange import bounds_of, slabs
from ...runtime.parallel import on_root, together
from ..atomic import require_file, staging, writing

_PIECE = 2**20  # numbers that rank 0 holds of another rank at a time
_CHUNK = 2**16  # numbers under one checksum


class Writer:
    """All calls are collective."""

    def __init__(self, comm: MPI.Comm, file: Any, path: Path) -> None:
        self._comm, self._file, self._path = comm, file, path

    def small(self, name: str, values: Any) -> None:
        """An array that every rank has."""
        values = np.asarray(values)
        with self._guard():
            if self._comm.rank == 0:
                self._create(name, values.shape, values.dtype)[...] = values

    def record(self, name: str, value: Any) -> None:
        self.small(name, np.frombuffer(json.dumps(value).encode(), dtype=np.uint8))

    def rows(self, name: str, slab: np.ndarray) -> None:
        """An array of which each rank has a slab, in the order of the ranks."""
        self.stack(name, None, iter([slab]))

    def stack(self, name: str, count: int | None, slabs: Iterator[np.ndarray]) -> None:
        """`count` such arrays under one name, along a new first axis."""
        dataset = None
        for index, slab in enumerate(slabs):
            bounds = bounds_of(self._comm, len(slab))
            leading = () if count is None else (count,)
            with self._guard():
                if self._comm.rank == 0 and index == 0:
                    dataset = self._create(name, (*leading, int(bounds[-1]), *slab.shape[1:]), slab.dtype, len(leading))
            self._fill(dataset, () if count is None else (index,), slab, bounds)

    def columns(self, name: str, count: int, blocks: Iterator[np.ndarray]) -> None:
        """A stack of vectors, which come several at a time, as the columns of slabs."""
        dataset, start = None, 0
        for block in blocks:
            bounds = bounds_of(self._comm, len(block))
            with self._guard():
                if self._comm.rank == 0 and start == 0:
                    dataset = self._create(name, (count, int(bounds[-1])), block.dtype, int(bounds[-1] * 64 > _CHUNK))
            self._fill(dataset, (slice(start, start + block.shape[1]),), block, bounds)
            start += block.shape[1]

    def _fill(self, dataset: Any, index: tuple[Any, ...], slab: np.ndarray, bounds: np.ndarray) -> None:
        turned = any(isinstance(part, slice) for part in index)
        step = max(1, _PIECE // int(np.prod(slab.shape[1:])))
        with self._guard():
            if self._comm.rank > 0:
                for start in range(0, len(slab), step):
                    self._comm.ssend(slab[start : start + step], dest=0)
                return
            failure = None
            for rank in range(self._comm.size):
                for start in range(bounds[rank], bounds[rank + 1], step):
                    piece = slab[start : start + step] if rank == 0 else self._comm.recv(source=rank)
                    try:  # the senders have to be heard out, even once the disk is full
                        dataset[(*index, slice(start, start + len(piece)))] = piece.T if turned else piece
                    except (OSError, RuntimeError) as error:
                        failure = error
            if failure:
                raise failure

    def _create(self, name: str, shape: tuple[int, ...], dtype: Any, leading: int = 0) -> Any:
        if not shape or 0 in shape:
            return self._file.create_dataset(name, shape, dtype)
        rest = shape[leading + 1 :]
        chunks = (*(1,) * leading, min(shape[leading], max(1, _CHUNK // int(np.prod(rest)))), *rest)
        return self._file.create_dataset(name, shape, dtype, chunks=chunks, fletcher32=True)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        with together(self._comm), writing(self._path):
            try:
                yield
            except RuntimeError as error:  # HDF5's word for some failed writes
                raise OSError(str(error)) from None


@contextmanager
def create(comm: MPI.Comm, path: Path, kind: str, version: int) -> Iterator[Writer]:
    """A new file that takes the place of `path` only once it is complete. Collective."""
    on_root(comm, lambda: require_not_folder(path))
    with staging(comm, path.parent) as scratch:
        file = None
        try:
            with together(comm), writing(path):
                if comm.rank == 0:
                    # The format of HDF5 1.10 has checksums on its metadata too. Without a cache, writes fail at once.
                    file = h5py.File(scratch / path.name, "w", libver=("v110", "v110"), locking=False, rdcc_nbytes=0)
                    file.attrs["format"], file.attrs["format_version"] = np.bytes_(kind), version
            writer = Writer(comm, file, path)
            yield writer
            with writer._guard():
                if file is not None:
                    file.close()
        finally:
            with suppress(OSError, RuntimeError):
                if file:
                    file.close()


def require_not_folder(path: Path) -> None:
    if path.is_dir():
        raise FemdaError(f"{path} is a folder. Give a file's name, such as {path / 'model.h5'}.")


class Reader:
    """All calls are collective."""

    def __init__(self, comm: MPI.Comm, path: Path, kind: str, newest: int) -> None:
        self.comm, self.path, self._kind = comm, path, kind
        self._file: Any = None
        with self.guard():
            require_file(path, kind)
            if not h5py.is_hdf5(path):
                raise FemdaError(f"{path} is not a {kind}: it is not an HDF5 file. `femda train` makes one.")
            self._file = h5py.File(path, "r", locking=False)
            if self._file.attrs.get("format") not in (kind, kind.encode()):
                raise FemdaError(f"{path} is an HDF5 file, but not a {kind}. `femda train` makes one.")
            self.version = int(self._file.attrs["format_version"])
            if self.version > newest:
                raise FemdaError(
                    f"{path} has format version {self.version}, from a newer femda; this one reads up to {newest}. "
                    "Upgrade femda."
                )

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Within the block, what goes wrong is the file's fault."""
        with together(self.comm):
            try:
                yield
            except PermissionError:
                raise FemdaError(f"There is no permission to read {self.path}.") from None
            except (OSError, KeyError, IndexError, ValueError, TypeError, RuntimeError, AttributeError) as error:
                raise FemdaError(
                    f"The {self._kind} {self.path} is truncated or corrupt ({error}). Copy it again, or train anew."
                ) from None

    def __contains__(self, name: str) -> bool:
        with self.guard():
            return self._file.id.links.exists(name.encode())

    def shape(self, name: str) -> tuple[int, ...]:
        with self.guard():
            return tuple(self._dataset(name).shape)

    def small(
        self, name: str, shape: tuple[int | None, ...] | None = None, missing: bool = False, below: Any = None
    ) -> np.ndarray:
        with self.guard():
            return _checked(name, self._dataset(name, shape)[...], missing, below)

    def record(self, name: str) -> Any:
        with self.guard():
            return json.loads(self._dataset(name)[...].tobytes())

    def rows(
        self, name: str, shape: tuple[int | None, ...], index: int | slice | None = None, below: Any = None
    ) -> np.ndarray:
        """This rank's even slab of an array, or of one in a stack. With `below`, they are indices under that limit."""
        with self.guard():
            dataset = self._dataset(name, shape)
            leading = () if index is None else (index,)
            bounds = slabs(self.comm, dataset.shape[len(leading)])
            return _checked(name, dataset[(*leading, slice(*bounds[self.comm.rank :][:2]))], below=below)

    def _dataset(self, name: str, shape: tuple[int | None, ...] | None = None) -> Any:
        dataset = self._file[name]
        if dataset.file != self._file or dataset.external or dataset.is_virtual or dataset.dtype.kind not in "fiub":
            raise ValueError(f"{name} is not a plain array within the file")
        if dataset.nbytes > 1000 * self._file.id.get_filesize():
            raise ValueError(f"{name} claims more data than the file can hold")
        if shape is not None and any(want not in (None, have) for want, have in zip(shape, dataset.shape, strict=True)):
            raise ValueError(f"{name} has shape {dataset.shape}")
        return dataset


def _checked(name: str, values: np.ndarray, missing: bool = False, below: Any = None) -> np.ndarray:
    if not missing and not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity")
    if below is not None and (values.dtype.kind != "i" or (values < 0).any() or (values >= below).any()):
        raise ValueError(f"{name} holds an index out of range")
    return values
