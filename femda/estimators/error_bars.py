"""What an estimate can say of its own errors, whichever way it was fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra.basis import Basis
from ..inference.parameters.inversion import Inversion, Inverted
from ..inference.posterior import chance_above
from ..sensors import Sensors
from ..sensors.collection import same_sensors
from .fitter import Fitter
from .solution import Solution

BAND = 1.96  # deviations to either side, for 95 %


@dataclass(frozen=True)
class ErrorFields:
    """One frame's error as a sum of fields, whose weights are uncorrelated and have a variance of 1."""

    modes: np.ndarray  # (n, fields): what each means for the modes' coefficients
    states: Callable[[np.ndarray], Basis]  # the sums for columns of weights; collective
    reshape: Callable[[np.ndarray], np.ndarray] | None = None  # from standard normal weights to the posterior's own

    def weights(self, generator: np.random.Generator, count: int) -> np.ndarray:
        normal = generator.standard_normal((count, self.modes.shape[1] + bool(self.reshape))).T
        return self.reshape(normal) if self.reshape else normal


class ErrorBars(ABC):
    """Arrays have a row for each frame. Calls that take sensors, or give a field, are collective."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter

    def variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """Of these sensors' ideal readings."""
        added = sensors.internal.added
        return self.variance_from_state(solution, sensors) + (added.variance if added else 0)

    @abstractmethod
    def variance_from_state(self, solution: Solution, sensors: Sensors) -> np.ndarray: ...

    @abstractmethod
    def field_variance(self, frame: Solution) -> np.ndarray:
        """Of this rank's unknowns, for one frame."""

    @abstractmethod
    def fields(self, frame: Solution) -> ErrorFields:
        """They have the variance `field_variance`, and are the same on any number of ranks."""

    @abstractmethod
    def leave_one_out(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less its prediction from all others, and that in standard deviations."""

    @abstractmethod
    def parameters(self, solution: Solution, inversion: Inversion) -> Inverted: ...

    @abstractmethod
    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The additive noise's variance at each fitted sensor; and (frames, 2), the other `Channels.patterns`."""

    def chance_above(self, solution: Solution, sensors: Sensors, limits: np.ndarray) -> np.ndarray:
        """That these sensors' ideal readings exceed the limits."""
        return chance_above(self.fitter.predict(solution, sensors), np.sqrt(self.variance(solution, sensors)), limits)

    def noise_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """Other sensors have the floor of the fitted ones of their kind, or else the same floor against the signal."""
        fitter, (floors, others) = self.fitter, self.found_noise(solution)
        if sensors is not fitter.sensors.internal.origin and not same_sensors(sensors, fitter.sensors):
            own, theirs = fitter.channels(fitter.sensors), fitter.channels(sensors)
            floors, fitted = np.outer(np.mean(floors / own.floor**2, axis=1), theirs.floor**2), floors
            for kind in np.unique(own.kinds):
                floors[:, theirs.kinds == kind] = fitted[:, own.kinds == kind].mean(axis=1, keepdims=True)
        return floors + others @ fitter.channels(sensors).patterns[1:] if others.any() else floors

    def reading_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """What a new reading adds to the ideal one."""
        return self.noise_variance(solution, sensors)
