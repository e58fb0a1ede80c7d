"""Room for many states, which is on disk if they are large."""

import math
import os
import tempfile

import numpy as np
from dolfinx import fem

from ..runtime.errors import FemdaError
from ..runtime.parallel import together
from . import spaces

_IN_MEMORY = 2**25  # numbers on each rank


def room_for(space: fem.FunctionSpace, *counts: int) -> np.ndarray:
    """An array of (*counts, this rank's unknowns). Its file goes when the last view of it does. Collective."""
    shape = (*counts, spaces.sizes(space)[0])
    with together(spaces.comm_of(space)):
        if math.prod(shape) <= _IN_MEMORY:
            return np.empty(shape)
        try:
            with tempfile.TemporaryFile() as file:
                if hasattr(os, "posix_fallocate"):  # a mapped file that runs out of room would end the process
                    os.posix_fallocate(file.fileno(), 0, 8 * math.prod(shape))
                file.truncate(8 * math.prod(shape))
                return np.asarray(np.memmap(file, float, "r+", shape=shape))
        except OSError as error:
            raise FemdaError(
                f"Cannot keep {8e-9 * math.prod(shape):.1f} GB of states in {tempfile.gettempdir()}: {error}. Set "
                "TMPDIR, or take fewer frames at a time."
            ) from None
