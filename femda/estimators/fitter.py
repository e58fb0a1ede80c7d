"""What both ways to fit readings share: the sensors' view of the background, and states made from coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..algebra.basis import Basis
from ..algebra.smooth import masses_of
from ..inference.analysis.regularized import Covariance
from ..inference.noise.covariance import Channels
from ..inference.terms.modes import gaussian_prior
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError
from ..sensors import Sensors
from ..sensors.collection import as_nonlinear
from ..sensors.composed import linearised
from ..sensors.observation import ObservationSpace
from .signal import Signal
from .solution import Slow, Solution

T = TypeVar("T")

_FREE = 1e4  # the prior deviation of a jump, in typical sizes
_CACHED_NUMBERS = 2.5e7


@dataclass(frozen=True)
class Setting:
    """What an estimator is built from."""

    background: Background
    observation: ObservationSpace
    bounds: bool
    sigma: np.ndarray | None  # of each sensor's readings as measured, if it is stated
    gains: np.ndarray  # what each sensor's readings are divided by before a fitter sees them
    slow: Snapshots | None
    groups: np.ndarray  # the number of each sensor's, or −1


@dataclass(frozen=True)
class Readout:
    """What some sensors read of the modes, the mean and the atoms."""

    modes: np.ndarray
    offset: np.ndarray
    atoms: np.ndarray


class Fitter(ABC):
    """From readings to coefficients, frame by frame. Calls that take sensors, or give states, are collective."""

    xi: float | None = None  # the regularisation, if it is fixed
    spread_over: MPI.Comm | None = (
        None  # the ranks that share its factors, if they are large; `solve` is then collective
    )

    def __init__(self, setting: Setting) -> None:
        self.setting, self.background, self.observation = setting, setting.background, setting.observation
        self.sensors, self.slow = setting.observation.sensors, setting.slow
        self.comm, self._readouts = self.sensors.internal.comm, WeakKeyDictionary[Sensors, Readout]()
        self._channels = WeakKeyDictionary[Sensors, Channels]()
        own = self.readout(self.sensors)
        self.observed, self.offset = own.modes, own.offset
        squares = ((1.0 if setting.sigma is None else setting.sigma) / setting.gains) ** 2
        self.noise = None if setting.sigma is None else float(np.mean(squares))
        self.variances = squares / np.mean(squares)
        known = self.background.coefficients
        self.bounds: tuple[np.ndarray, ...] = (known.min(axis=0), known.max(axis=0)) if setting.bounds else ()
        self.prior, self.everyone = gaussian_prior(known), np.ones(len(self.sensors), dtype=bool)
        self.expected = self.offset + self.observed @ self.prior.mean  # the readings of the snapshots' mean

    @abstractmethod
    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        """See `Engine`."""

    @abstractmethod
    def same_choices(self, one: Solution, other: Solution) -> bool:
        """Whether two solutions for one frame were regularised alike."""

    @abstractmethod
    def unknowns(self) -> int:
        """How many readings a frame needs."""

    @abstractmethod
    def typical(self, present: np.ndarray) -> float:
        """A squared reading's usual size, over `variances`."""

    @abstractmethod
    def updates(self, solution: Solution) -> Basis:
        """The update of each frame."""

    @abstractmethod
    def read_updates(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """(frames, sensors): what they read of the updates."""

    @property
    def is_dense(self) -> bool:
        """Whether the sensors are so many that no single reading has much say."""
        return False

    def noise_at(self, gain: float) -> float | None:
        """The stated variance, for readings that were divided by this gain."""
        return None if self.noise is None or np.isnan(gain) else self.noise / gain**2

    def out_of_bounds(self, coefficients: np.ndarray) -> np.ndarray:
        if not self.bounds:
            return np.zeros(len(coefficients), dtype=bool)
        return ((coefficients < self.bounds[0]) | (coefficients > self.bounds[1])).any(axis=1)

    def linear(self, sensors: Sensors) -> Sensors:
        """Nonlinear ones, about the snapshots' mean."""
        if not sensors.internal.nonlinear:
            return sensors
        return self.sensors if sensors is self.sensors.internal.origin else about_the_mean(sensors, self.background)

    def readout(self, sensors: Sensors) -> Readout:
        if (sensors := self.linear(sensors)) not in self._readouts:
            mean = self.background.internal.mean
            modes = sensors.internal.observe(self.background.internal.modes)
            offset = np.zeros(len(sensors)) if mean is None else sensors.internal.observe(mean)[:, 0]
            offset += sensors.internal.intercept
            if added := sensors.internal.added:
                modes, offset = modes + added.slope, offset + added.intercept
            atoms = np.empty((len(sensors), 0)) if self.slow is None else sensors(self.slow).T
            self._readouts[sensors] = Readout(modes, offset, atoms)
        return self._readouts[sensors]

    @cached_property
    def signal(self) -> Signal:
        return Signal(self.background, self.prior, masses_of(self.observation.product))

    def channels(self, sensors: Sensors) -> Channels:
        if sensors not in self._channels:
            readout = self.readout(linear := self.linear(sensors))
            self._channels[sensors] = self.signal.channels(linear, readout.modes, readout.offset)
        return self._channels[sensors]

    def explained(self, solution: Solution) -> np.ndarray:
        """The ideal readings of the states without their update."""
        explained = solution.coefficients @ self.observed.T
        explained += self.offset
        for k in np.flatnonzero(solution.slow):
            explained[k] += solution.slow[k].readings
        return explained

    def fitted(self, solution: Solution) -> np.ndarray:
        """The ideal readings of the whole states."""
        return self.predict(solution, self.sensors)

    def predict(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """(frames, sensors), without building the states."""
        readout = self.readout(sensors)
        readings = solution.coefficients @ readout.modes.T
        readings += readout.offset
        for k in np.flatnonzero(solution.slow):
            readings[k] += readout.atoms[:, solution.slow[k].indices] @ solution.slow[k].amplitudes
        readings += self.read_updates(solution, sensors)
        return readings

    def smooth_states(self, solution: Solution) -> Basis:
        """mean + Z a + update, a column for each frame."""
        states = self.updates(solution)
        states.add(self.background.internal.modes, solution.coefficients.T)
        if self.background.internal.mean is not None:
            states.add(self.background.internal.mean, np.ones((1, len(solution))))
        return states

    def add_atoms(self, states: Basis, slows: Iterable[Slow | None]) -> None:
        """Add to each state its slow part."""
        assert self.slow is not None
        weights = np.zeros((len(self.slow), len(states)))
        for column, slow in zip(weights.T, slows, strict=True):
            if slow is not None:
                np.add.at(column, slow.indices, slow.amplitudes)
        self.slow.internal.combined(weights, onto=states)

    def read_own(self, frame: Solution, sensors: Sensors, amplitudes: np.ndarray) -> np.ndarray:
        """What they read of columns of amplitudes of the states that one frame has to itself: its atoms."""
        return self.readout(sensors).atoms[:, frame.slow[0].indices] @ amplitudes

    def add_own(self, states: Basis, frame: Solution, amplitudes: np.ndarray) -> None:
        self.add_atoms(states, frame.slow[0].with_each(amplitudes))

    def free_amplitudes(self, slow: Slow, present: np.ndarray) -> np.ndarray:
        """The spread of a prior on the atoms' amplitudes that leaves the jumps all but free."""
        assert slow.mix is not None
        count, spread = len(slow.candidates), slow.mix.copy()
        sizes = np.sqrt(np.mean(slow.observed[present, :count] ** 2 / self.variances[present, None], axis=0))
        spread[:, :count] *= _FREE * np.maximum(np.sqrt(self.typical(present)) / sizes, np.abs(slow.amplitudes[:count]))
        return spread

    @cached_property
    def gram(self) -> np.ndarray:
        """ZᵀAZ."""
        return self.observation.product.internal.gram(self.background.internal.modes)

    @cached_property
    def unit_spread(self) -> np.ndarray:
        """Columns that are orthonormal in the ambient product: then the singular values at ξ = 0 are cosines."""
        return inverse_root(self.gram)

    @cached_property
    def noise_free(self) -> Covariance:
        return self.observation.internal.noise_free(self.everyone)

    def beta(self, observed: np.ndarray, unit_spread: np.ndarray) -> float:
        """The smallest singular value of K^(-1/2) G (ZᵀAZ)^(-1/2)."""
        if observed.shape[1] > observed.shape[0]:
            return 0.0
        triangle = self.noise_free.orthonormalize(0.0, self.noise_free.rotate(observed @ unit_spread))[2]
        return float(np.linalg.svd(triangle, compute_uv=False)[-1])


class ByPattern(Generic[T]):
    """What is made for each pattern of present readings. The most recent ones are kept."""

    def __init__(self, numbers: float = _CACHED_NUMBERS, most: int = 256) -> None:
        self._kept, self._numbers, self._most = dict[bytes, T](), numbers, most

    def get(self, present: np.ndarray, make: Callable[[np.ndarray], T], numbers: float) -> T:
        """`numbers` is about the size of one."""
        key = present.tobytes()
        made = self._kept[key] = self._kept.pop(key, None) or make(present)
        while len(self._kept) > max(2, min(self._most, self._numbers // numbers)):
            del self._kept[next(iter(self._kept))]
        return made


def about_the_mean(sensors: Sensors, background: Background) -> Sensors:
    """Nonlinear sensors, linearised. Collective."""
    middle = background.internal.state(background.coefficients.mean(axis=0))
    return linearised(sensors, as_nonlinear(sensors).sensors.internal.read(middle[:, None])[:, 0])


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """S with Sᵀ gram S = I."""
    try:
        return scipy.linalg.solve_triangular(scipy.linalg.cholesky(gram), np.eye(len(gram)))
    except np.linalg.LinAlgError:
        raise FemdaError("The ambient product is not positive on the background. Check its weights.") from None
