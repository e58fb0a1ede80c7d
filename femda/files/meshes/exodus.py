"""An Exodus result in several files: one for each rank, as out.e.4.0, and one for each restart, as out.e-s002."""

import re
import warnings
from pathlib import Path

import numpy as np

from ...runtime.errors import FemdaError, FemdaWarning
from . import vtk_library
from .grids import Grid, joined

_NAME = re.compile(r"(.+\.(?:e|exo|ex2|exii|g|gen|par))(?:-s\.?(\d+))?(?:\.(\d+)\.(\d+))?", re.IGNORECASE)


def first_name(path: Path) -> Path | None:
    """That of the result to which a file belongs, whether or not it exists. None for any other file."""
    return path.with_name(found[1]) if (found := _NAME.fullmatch(path.name)) else None


def files_of(path: Path) -> list[list[Path]]:
    """For each restart, its pieces. A file that joins them wins. The name of a later restart means that alone."""
    if not (own := _NAME.fullmatch(path.name)) or not path.parent.is_dir():
        return []
    restarts: dict[int, dict[int, list[Path]]] = {}
    for other in sorted(path.parent.iterdir()):
        if (found := _NAME.fullmatch(other.name)) and found[1] == own[1] and own[2] in (None, found[2]):
            restarts.setdefault(int(found[2] or 0), {}).setdefault(int(found[3] or 1), []).append(other)
    chosen = []
    for _, by_count in sorted(restarts.items()):
        count = int(own[3]) if own[3] and int(own[3]) in by_count else min(by_count)
        if count > 1 and not own[3] and len(by_count) > 1:
            raise FemdaError(f"{path} was written on {' and on '.join(map(str, by_count))} ranks. Name one run's file.")
        if len(by_count[count]) != count:
            raise FemdaError(f"{by_count[count][0]} is one of {count} pieces, but {len(by_count[count])} are there.")
        chosen.append(by_count[count])
    return chosen


class File:
    def __init__(self, path: Path) -> None:
        self._path, self._steps, self.times = path, list[tuple[list[vtk_library.File], int]](), list[float]()
        for files in files_of(path):
            for file in files:
                require_whole_netcdf(file)
            pieces = [vtk_library.File(file, ".e") for file in files]
            times = pieces[0].times
            if any(piece.times != times for piece in pieces):
                raise FemdaError(f"The pieces of {path} have different times, as if the solver had stopped in a write.")
            if times and self.times and self.times[0] < times[0] <= self.times[-1] and (np.diff(self.times) > 0).all():
                kept = int(np.searchsorted(self.times, times[0]))
                if kept < len(self.times) - 1:
                    message = f"{files[0]} starts again at the time {times[0]:g}, and replaces {len(self.times) - kept}"
                    warnings.warn(f"{message} earlier states.", FemdaWarning, 1)
                del self.times[kept:], self._steps[kept:]
            self.times += times
            self._steps += [(pieces, k) for k in range(len(times) or not self._steps)]

    def grid(self, step: int = 0) -> Grid:
        pieces, own = self._steps[step]
        return joined(piece.grid(own) for piece in pieces)


def require_whole_netcdf(path: Path) -> None:
    """Of a classic file that is cut short, NetCDF's library gives zeros. SciPy's reader maps it, and fails."""
    import scipy.io

    with path.open("rb") as stream:
        if stream.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that arrays still refer to the map
        try:
            scipy.io.netcdf_file(path, mmap=True).close()
        except (ValueError, IndexError, TypeError):
            raise FemdaError(f"{path} is cut short, or damaged: it is smaller than its header says.") from None
