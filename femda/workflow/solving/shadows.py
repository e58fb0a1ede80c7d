"""Runs beside an ensemble that no reading corrects. They show what each parameter does in the long run."""

import numpy as np

from ...algebra.basis import Basis
from ...inference import hyperprior
from ...inference.analysis.laplace import Confounded

_STEP, _MIDDLE = 0.3, 1.5  # in θ: between the runs, and how far they follow the ensemble towards a range's end


class Shadows:
    """One at the ensemble's mean parameters, and one for each scalar, with that a little larger; or none at all."""

    def __init__(self, members: Basis, scalars: int) -> None:
        self.states = np.empty((len(members.array), scalars + bool(scalars)), order="F")
        self.sums = np.zeros((scalars + 1, scalars + 1))  # of the products of 1 and the readings' slopes
        self.restart(members)

    def restart(self, members: Basis) -> None:
        self.states[:] = members.array.mean(axis=1, keepdims=True)

    def thetas(self, ensemble: np.ndarray) -> np.ndarray:
        count, middle = self.states.shape[1], ensemble.mean(axis=1)
        middle[: len(self.sums) - 1] = np.clip(middle[: len(self.sums) - 1], -_MIDDLE, _MIDDLE)
        return middle[:, None] + _STEP * np.eye(len(middle), count, 1)

    def see(self, readings: np.ndarray) -> None:
        """Theirs, over the floor, at the sensors that were used."""
        slopes = np.column_stack([np.ones(len(readings)), (readings[:, 1:] - readings[:, :1]) / _STEP])
        self.sums += slopes.T @ slopes

    def slopes(self) -> np.ndarray:
        """Of the state, as rows."""
        return (self.states[:, 1:] - self.states[:, :1]).T / _STEP

    def confounded(self, sensors: int) -> Confounded:
        """Of the scalars, under a model error that lasts, and whose size the readings cannot check."""
        return Confounded.of(self.sums[1:, 1:] / max(self.sums[0, 0], 1), hyperprior.REMOTE, sensors)
