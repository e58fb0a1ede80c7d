"""What a fitter finds for each frame: small arrays, and nothing of mesh size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from ..runtime.errors import FemdaError

S = TypeVar("S", bound="Solution")

_CHUNK = 2**20  # readings solved at a time

# What the default finds of a frame. Variances are over the signal's square.
FOUND = np.dtype(
    [
        ("noise", float, 3),  # its variance, as multiples of `Channels.patterns`
        ("is_stated", bool),  # whether that is as stated
        ("error", float),  # the model error's variance
        ("load", float),  # the chance that it is a load, and no tiny one
        ("offsets", float),  # the variance of each sensor's offset, in a series
        ("groups", float),  # and of the groups' errors
        ("unresolved", float),  # the variance that is missing from the model, over that which POD left out
        ("inflation", float),  # by which the prior has had to be widened
        ("evidence", float),  # the readings' log likelihood
        ("surprise", float),  # the largest miss of a reading, in deviations
        ("squares", float),  # the χ² of the readings that were used, in a series or if the hyperparameters are frozen
        ("count", int),  # and their number
        ("is_split", bool),  # whether two distinct states fit them
        ("is_offset", bool),  # whether all sensors of one kind seem to share an offset
    ]
)


@dataclass(frozen=True, eq=False)
class Slow:
    """One frame's slow part. The jumps' atoms come first; any others are neighbours that shift them a little."""

    indices: np.ndarray
    observed: np.ndarray  # (m, atoms)
    mix: np.ndarray | None  # the amplitudes are mix · θ, with the shifts' θ standard normal; None if they are fixed
    candidates: list[np.ndarray]  # for each jump
    amplitudes: np.ndarray

    @property
    def readings(self) -> np.ndarray:
        return self.observed @ self.amplitudes

    def with_each(self, amplitudes: np.ndarray) -> "list[Slow]":
        """The same atoms, with each column of amplitudes."""
        return [replace(self, amplitudes=column) for column in amplitudes.T]

    @property
    def heights(self) -> np.ndarray:
        """Each jump's amplitude, with the shares that it has lent to its neighbours."""
        count = len(self.candidates)
        if self.mix is None:
            return self.amplitudes
        shifts = self.amplitudes[count:] / np.where(self.mix.diagonal() != 0, self.mix.diagonal(), 1)[count:]
        return self.amplitudes[:count] - self.mix[:count, count:] @ shifts


@dataclass
class Solution:
    """Rows are frames. `readings` are the ones that were fitted, with NaN for those that were not."""

    readings: np.ndarray
    weighed: np.ndarray  # those that the posterior comes from: without the atoms, and with some gaps imputed
    coefficients: np.ndarray
    update: np.ndarray  # the default's coefficients of the model error
    found: np.ndarray  # of FOUND
    xi: np.ndarray
    gain: np.ndarray  # what the readings, and so their noise, were divided by
    iterations: np.ndarray
    converged: np.ndarray
    slow: np.ndarray  # of Slow or None
    strained: np.ndarray  # whether the bounds hold the estimate far from where the readings put it
    bias: np.ndarray  # of Bias, as it was learnt and taken out of the readings; or None
    moment: np.ndarray  # at which that holds
    known: np.ndarray  # of the parameters that were given, or None
    serial: np.ndarray  # of InSeries, for a frame of the filter or the smoother; or None
    solved: np.ndarray  # of Solved, for a frame with the solver in the loop; or None

    @classmethod
    def blank(cls, readings: np.ndarray, modes: int, functions: int, xi: float, gain: float) -> "Solution":
        def each(value: Any, kind: type) -> np.ndarray:
            return np.full(len(readings), value, dtype=kind)

        frames = len(readings)
        arrays = (
            np.empty((frames, modes)),
            np.zeros((frames, functions)),
            np.zeros(frames, FOUND if functions else bool),
        )
        numbers = each(xi, float), each(gain, float), each(0, int), each(True, bool)
        return cls(
            readings,
            readings,
            *arrays,
            *numbers,
            each(None, object),
            each(False, bool),
            each(None, object),
            each(np.nan, float),
            each(None, object),
            each(None, object),
            each(None, object),
        )

    def masking(self, readings: np.ndarray) -> np.ndarray:
        """Other readings of these frames, without those that were left out here."""
        return np.where(np.isnan(self.readings), np.nan, readings)

    def put(self, frames: Any, other: "Solution") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[frames] = values

    def atoms(self) -> list[list[int]]:
        return [[] if slow is None else slow.indices.tolist() for slow in self.slow]

    @classmethod
    def joined(cls: type[S], parts: Sequence["Solution"]) -> S:
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))

    def __len__(self) -> int:
        return len(self.readings)

    def __getitem__(self: S, frames: Any) -> S:
        return type(self)(*(getattr(self, column.name)[frames] for column in fields(self)))


class Engine(Protocol):
    """A fitter, or a layer on top of it."""

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        """With `like`, all that was chosen for it stays as it is, so that the result is continuous in the readings.

        `gain` divides the stated noise. NaN asks for a first look, which takes the noise as white and of unknown size.
        """


def require_finite(readings: np.ndarray) -> None:
    if np.isinf(readings).any():
        raise FemdaError("The readings hold infinity. Mark a reading that is missing or out of range as NaN.")


def frames_at_once(sensors: int) -> int:
    return max(4, _CHUNK // max(sensors, 512), min(64, 4 * _CHUNK // sensors))


def pieces(frames: np.ndarray, most: int) -> list[np.ndarray]:
    return [frames[start : start + most] for start in range(0, len(frames), most)]


def patterns(readings: np.ndarray, frames: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each pattern of present readings, with the frames that have it, a bounded number at a time."""
    present = ~np.isnan(readings[frames])
    groups: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.packbits(present, axis=1)):
        groups.setdefault(key.tobytes(), []).append(row)
    for rows in groups.values():
        yield from ((present[rows[0]], some) for some in pieces(frames[rows], frames_at_once(readings.shape[1])))
