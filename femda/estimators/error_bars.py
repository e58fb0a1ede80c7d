"""What an estimate can say of its own errors, whichever way it was fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra.basis import Basis
from ..inference.inversion import Inversion, Inverted
from ..sensors import Sensors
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

    @abstractmethod
    def variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """Of these sensors' ideal readings."""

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
    def coefficient_likelihood(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        """T and c such that one frame's −2 log likelihood is |T a − c|², up to a constant."""

    @abstractmethod
    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The variance of the noise's floor at each fitted sensor, and its share of the squared signal."""

    def likelihoods(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """`coefficient_likelihood` of each frame: (frames, n, n) and (frames, n)."""
        n = len(self.fitter.background)
        both = np.zeros((len(solution), n, n + 1))
        for k, rows in enumerate(both):
            triangle = np.linalg.qr(np.column_stack(self.coefficient_likelihood(solution[[k]])), mode="r")[:n]
            rows[: len(triangle)] = triangle
        return both[..., :n], both[..., n]

    def parameters(self, solution: Solution, inversion: Inversion) -> Inverted:
        return inversion(*self.likelihoods(solution))

    def noise_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """Other sensors have the floor of the fitted ones of their kind, or else the same floor against the signal."""
        fitter = self.fitter
        if fitter.noise is None or np.isnan(solution.gain).any():
            floors, shares = self.found_noise(solution)
        else:
            floors, shares = np.outer(fitter.noise / solution.gain**2, fitter.variances), np.zeros(len(solution))
        if sensors is fitter.sensors and not shares.any():
            return floors
        own, others = fitter.channels(fitter.sensors), fitter.channels(sensors)
        if sensors is not fitter.sensors:
            theirs = np.outer(np.mean(floors / own.floor**2, axis=1), others.floor**2)
            for kind in np.unique(own.kinds):
                theirs[:, others.kinds == kind] = floors[:, own.kinds == kind].mean(axis=1, keepdims=True)
            floors = theirs
        return floors + np.outer(shares, others.signal**2)
