"""The model error as a load that the PDE lacks, as in statFEM. Its columns are the PDE's responses to smooth loads.

The load is a random field that is either stationary, as a wrong coefficient makes it; or confined to one window, as a
leak is. A stationary prior fits a leak so badly that uneven noise would explain the readings better.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import hyperprior

_KNEE = 0.1  # the share of the functions that are smoother than the stationary load's length
_TAPER = 3.0  # by which a bump leaves out the roughest functions, which would make it ring
_WIDTHS = (8, 32)  # bumps in a window, for each component

Window = tuple[int, int] | None  # which of a prior's sets of windows, and which one in it; None for a stationary load
NOWHERE = (-1, 0)  # the window of a frame that may have no load


class Functions(NamedTuple):
    """Those of one load. Arrays have the components first, and zeros where one has fewer functions than another."""

    roughness: np.ndarray  # (components, count), rising
    centres: np.ndarray  # (components, count, gdim): places that are spread evenly over the load's region
    values: np.ndarray  # (components, centres, count): the functions there


@dataclass(frozen=True, eq=False)
class Windows:
    """Of one width. In each, the load is a sum of independent bumps, with a response as large as the signal."""

    members: np.ndarray  # (windows, bumps in one)
    sizes: np.ndarray  # the deviation of each member
    chance: float  # of each


@dataclass(frozen=True, eq=False)
class LoadPrior:
    spectrum: np.ndarray  # the coefficients' variances, for a stationary load with a response as large as the signal
    bumps: np.ndarray  # (coefficients, bumps)
    windows: list[Windows]

    def factor(self, index: int, window: int) -> np.ndarray:
        """A root of the coefficients' covariance in one window."""
        own = self.windows[index]
        return self.bumps[:, own.members[window]] * own.sizes[window]


def load_prior(loads: Sequence[Functions], gram: np.ndarray) -> LoadPrior:
    """`gram` has the responses' mean products, over the signal's square. Each load has the same share."""
    spectra, bumps, windows, first = [], [], [], 0
    for load in loads:
        own = slice(first, first := first + load.roughness.size)
        is_there, above = load.roughness > 0, np.maximum(load.roughness - load.roughness[:, :1], 0)
        least = 1e-9 * load.roughness.max()
        # The PDE smooths a load, so its variances may fall more slowly than the field's: like (1 + ℓ²λ)⁻¹.
        variances = (is_there / (1 + above / (np.quantile(above[is_there], _KNEE) + least))).ravel()
        spectra.append(variances / (variances @ gram.diagonal()[own]) / len(loads))
        tapered = load.values * np.exp(-_TAPER * above / (above.max() + least))[:, None]
        tapered /= np.maximum(np.linalg.norm(tapered, axis=2, keepdims=True), 1e-300)
        bumps.append(scipy.linalg.block_diag(*tapered).T)
        squares = np.sum(bumps[-1] * (gram[own, own] @ bumps[-1]), axis=0)
        for width in (widths := np.unique(np.minimum(_WIDTHS, is_there.sum(axis=1).min())).tolist()):
            members, sizes = _windows(load.centres, is_there, width)
            sizes /= np.sqrt(np.sum(sizes**2 * squares[members], axis=1, keepdims=True)) + 1e-300
            # Windows overlap, so that some four of them would serve alike.
            chance = 4 * hyperprior.LOCAL_LOAD / len(loads) / len(widths) / max(len(members), 4)
            windows.append(Windows(own.start + members, sizes, chance))
    return LoadPrior(np.concatenate(spectra), scipy.linalg.block_diag(*bumps), windows)


def _windows(centres: np.ndarray, is_there: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The bumps that are nearest to some of the centres, with sizes that fall off like a bell. Any number of leading
    centres are spread evenly."""
    middles = centres[0, : min(8 * is_there[0].sum() // width, is_there[0].sum())]
    distances = np.linalg.norm(middles[:, None, None] - centres, axis=3)
    distances = np.where(is_there, (distances / (distances.max() or 1)).round(9), np.inf)
    nearest = np.argsort(distances, axis=2, kind="stable")[..., :width]
    own = np.take_along_axis(distances, nearest, axis=2)
    members = nearest + centres.shape[1] * np.arange(len(centres))[:, None]
    sizes = np.exp(-2 * (own / np.maximum(own.max(axis=(1, 2), keepdims=True), 1e-9)) ** 2)
    return members.reshape(len(middles), -1), sizes.reshape(len(middles), -1)
