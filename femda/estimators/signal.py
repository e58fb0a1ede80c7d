"""How large the field typically is: the scale against which the default measures noise and update.

It is taken about a *rest level*, the value where the snapshots vary least, such as a wall's. So it does not hang on the
field's offset, and is the same in kelvin and in degrees Celsius.
"""

import numpy as np

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.slopes import slopes
from ..inference.noise.covariance import Channels
from ..inference.terms.modes import Prior
from ..manifold.background import Background
from ..runtime.parallel import total
from ..runtime.tall import row_norms
from ..sensors import Sensors

_SLOPED = 6  # leading directions of the snapshots, whose slopes count beside the mean's
_ENVELOPE = 3  # last modes whose shapes stand in for those that POD left out


class Signal:
    """All calls are collective."""

    def __init__(self, background: Background, prior: Prior, masses: np.ndarray) -> None:
        space, modes = background.space, background.internal.modes.array
        self._comm, self._prior, self._masses = spaces.comm_of(space), prior, masses
        self._components, self.parts = spaces.component_masks(space), spaces.part_masks(space)
        middle, variance = background.internal.state(prior.mean), ((modes @ prior.spread) ** 2).sum(axis=1)
        usual = self._means(self._components, variance) @ self._components
        calm = 1 / (1e-3 + variance / np.where(usual > 0, usual, 1)) ** 2
        self._levels = self._means(self._components, calm * middle) / self._means(self._components, calm)
        squares = self._means(self.parts, (middle - self._levels @ self._components) ** 2 + variance)
        self.sizes = np.sqrt(np.where(squares > 0, squares, squares.max()))  # of each part
        self.variation = self.relative(variance)  # among the snapshots
        self._constants = Basis.of(space, self._components.T.astype(float))
        self._length = _domain_size(background)
        leading = np.linalg.svd(prior.spread)
        fields = (modes @ column for column in (leading[0] * leading[1]).T[:_SLOPED])
        self._slopes = self._length * slopes(space, [middle, *fields])

    def _means(self, masks: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums, volumes = total(self._comm, [masks @ (self._masses * values), masks @ self._masses])
        return sums / volumes

    @property
    def rest(self) -> np.ndarray:
        """The rest level at this rank's unknowns."""
        return self._levels @ self._components

    def relative(self, variance: np.ndarray) -> float:
        """The mean of a variance at this rank's unknowns, over the signal's square."""
        return float(np.mean(self._means(self.parts, variance) / self.sizes**2))

    def square_integrals(self, masks: np.ndarray) -> np.ndarray:
        """The integral of the signal's square over each of these sets of unknowns."""
        return total(self._comm, masks @ (self._masses * (self.sizes**2 @ self.parts)))

    def channels(self, sensors: Sensors, observed: np.ndarray, offset: np.ndarray) -> Channels:
        """From the sensors' readings of the modes and the mean."""
        constants, middle = sensors.internal.observe(self._constants), offset + observed @ self._prior.mean
        rest = constants @ self._levels + sensors.internal.intercept
        signal = np.hypot(middle - rest, row_norms(observed, self._prior.spread))
        lengths = np.linalg.norm(constants, axis=1)
        kinds = np.array(sensors.internal.kinds)
        placed = ~np.isnan(sensors.positions[:, 0]) & (lengths > 1e-6) & (kinds == "")
        part = sensors.internal.weights_on(self.parts).argmax(axis=1)
        floor = self.sizes[part]
        for alike in (~placed & (kinds == kind) for kind in np.unique(kinds[~placed])):
            floor[alike] = np.sqrt(np.mean(signal[alike] ** 2)) or self.sizes.max()
        places = np.where(placed[:, None], sensors.positions / self._length, np.nan)
        directions = constants / np.where(placed, lengths, np.inf)[:, None]
        slope = np.where(placed, sensors.internal.weights_on(self._slopes[None])[:, 0], 0)
        return Channels(places, directions, floor, rest, signal, slope, np.where(placed, part, -1))


def _domain_size(background: Background) -> float:
    """The geometric mean of the bounding box's sides, but for those that are all but flat."""
    sides = np.ptp(spaces.bounding_box(background.space), axis=0)
    return float(np.exp(np.log(sides[sides > 1e-3 * sides.max()]).mean()))


def left_out(background: Background) -> np.ndarray:
    """Columns of coefficients whose random sum has the energy that POD left out."""
    n = len(background)
    energy = np.sum(background.spectrum[n:] ** 2) / len(background.coefficients)
    return np.sqrt(energy / min(n, _ENVELOPE)) * np.eye(n)[:, max(n - _ENVELOPE, 0) :]
