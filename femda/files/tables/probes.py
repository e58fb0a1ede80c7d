"""OpenFOAM's probes: a file for each field, with the places in its header, in a folder for each start time."""

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning, listing
from .. import folders
from .lines import Line, Lines
from .table import BLOCK, Column, Table, TableOptions

_PROBE = re.compile(r"#\s*Probe\s+(\d+)\s*\(([^()]*)\)")
_AXIS = re.compile(r"#\s+[xyz]\s+([-+.\deE\s]+)$")  # before version 3
_NUMBER = re.compile(r"[-+]?[\d.]+(?:e[-+]?\d+)?")
_NOT_FOUND = -1e299  # below this is the value of a probe outside the solver's mesh


def is_probes(path: Path) -> bool:
    with path.open("rb") as stream:
        first = stream.readline(4096).decode(errors="replace")
    return bool(_PROBE.match(first) or (not path.suffix and _AXIS.match(first)))


def files_in(folder: Path) -> list[Path]:
    """Those of a folder of probes; of any other, none."""
    starts = [path for path in folders.visible(folder) if path.is_dir() and _NUMBER.fullmatch(path.name)]
    files = [path for own in starts or [folder] for path in folders.visible(own) if path.is_file()]
    return files if files and all(map(is_probes, files)) else []


def with_restarts(path: Path) -> list[Path]:
    """The first run's file stands for the later ones too."""
    others = files_in(path.absolute().parents[1]) if _NUMBER.fullmatch(path.absolute().parent.name) else []
    own = [other for other in others if _field(other) == _field(path.absolute())]
    return own if len(own) > 1 and own[0] == path.absolute() else [path]


def _field(path: Path) -> str:
    """A run that starts again at the same time adds that to the name."""
    return re.sub(rf"_{_NUMBER.pattern}$", "", path.name) if _NUMBER.fullmatch(path.parent.name) else path.name


def read_probes(files: list[Path], options: TableOptions) -> Iterator[Table]:
    """A restart replaces what the run before it wrote from then on."""
    fields = sorted(set(map(_field, files)))
    if len(chosen := [field for field in fields if options.sheet in (None, field)]) != 1:
        raise FemdaError(f"{files[0].parent} has probes of {listing(fields)}. Choose one field with --sheet.")
    files = [path for path in files if _field(path) == chosen[0]]
    firsts = [next((float(line.split()[0]) for _, line in Lines(p, "utf-8") if line[0] != "#"), np.inf) for p in files]
    if not np.isfinite(firsts).any():
        raise FemdaError(f"{files[0]} holds no rows of data.")
    for k, path in enumerate(files):
        yield from _blocks(path, options, chosen[0], min(firsts[k + 1 :], default=np.inf))


def _blocks(path: Path, options: TableOptions, field: str, until: float) -> Iterator[Table]:
    lines, header, first = Lines(path, "utf-8"), [], list[Line]()
    for line in lines:
        if line[1][0] != "#":
            first = [line]
            break
        header.append(line[1])
        limits.require(len(header), limits.SENSORS, f"The probes of {path}", "Take fewer.")
    listed = [found[2].split() for line in header if (found := _PROBE.match(line))]
    places = (
        np.array(listed, float) if listed else np.array([f[1].split() for f in map(_AXIS.match, header) if f], float).T
    )
    width = 3 if first and "(" in first[0][1] else 1
    rows = (line for line in itertools.chain(first, lines) if line[1][0] != "#")
    while some := list(itertools.islice(rows, max(1, BLOCK // (8 * len(places))))):
        if some[-1][0] == lines.unfinished:
            warnings.warn(
                f"{path}, line {some.pop()[0]}: the last line is unfinished, and is left out.", FemdaWarning, 1
            )
        numbers = np.array([_numbers(path, line, len(places), width) for line in some]).reshape(
            -1, 1 + places[:, :width].size
        )
        if (kept := numbers[:, 0] < until).any():
            values = np.where(numbers[kept, 1:] < _NOT_FOUND, np.nan, numbers[kept, 1:]).reshape(-1, width)
            columns = [Column("time", np.repeat(numbers[kept, 0], len(places)), "s")]
            columns += [Column("name", [f"probe {k}" for k in range(len(places))] * int(kept.sum()))]
            columns += [Column(axis, np.tile(own, kept.sum())) for axis, own in zip("xyz", places.T, strict=True)]
            columns += [
                Column(name, own) for name, own in zip("uvw" if width > 1 else ["value"], values.T, strict=True)
            ]
            where = np.repeat(np.array([number for number, _ in some])[kept], len(places))
            yield Table.of(path, options, columns, where, quantity=field)


def _numbers(path: Path, line: Line, count: int, width: int) -> list[float]:
    words = line[1].replace("(", " ").replace(")", " ").split()
    if len(words) != 1 + count * width:
        raise FemdaError(
            f"{path}, line {line[0]}: {len(words) - 1} values for {count} probes. femda reads probes of a scalar or a "
            "vector; if it is one, the line is damaged."
        )
    return list(map(float, words))
