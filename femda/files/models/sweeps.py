"""A harmonic problem's sweeps, in the model file. All calls are collective."""

from ...manifold.sweeps import Sweeps
from ...runtime.pairs import as_complex, as_pairs
from .container import Reader, Writer


def write(file: Writer, sweeps: Sweeps) -> None:
    file.small("sweeps/band", sweeps.band)
    file.small("sweeps/frequencies", sweeps.frequencies)
    file.small("sweeps/snapshots", sweeps.snapshots)
    file.small("sweeps/coefficients", as_pairs(sweeps.coefficients))


def read(file: Reader, snapshots: int, modes: int) -> Sweeps:
    (low, high), frequencies = file.small("sweeps/band", (2,)).tolist(), file.small("sweeps/frequencies", (None,))
    coefficients = as_complex(file.small("sweeps/coefficients", (len(frequencies), 2 * modes)))
    with file.guard():
        if not 0 <= low < high or not coefficients.any() or frequencies.min() < 0:
            raise ValueError("the sweeps do not lie in a band")
    return Sweeps(
        (low, high), frequencies, file.small("sweeps/snapshots", frequencies.shape, below=snapshots), coefficients
    )
