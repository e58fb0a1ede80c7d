"""Removes the sensors' bias: the readings that the engine sees are corrected by the noise model. What nonlinear
sensors read beyond their linearisation is such a bias too."""

from collections.abc import Callable

import numpy as np

from ..inference.noise.bias import Aliased, NoiseModel, affine_form, wrapped
from ..runtime.errors import FemdaError
from ..runtime.parallel import users_code
from .fitter import Fitter
from .solution import Engine, Solution, require_finite

_TOLERANCE = 1e-11  # of the readings' size
_MOST_ITERATIONS = 200
_MEMORY = 30  # steps that Anderson's acceleration mixes
_ROUNDS = 4  # of choosing the regularisation anew
_GUESSES = 256  # states drawn from the snapshots' statistics, to unwrap against


def closed_form(noise: NoiseModel, corrections: int | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The slope and offset to take out of the readings, where that is all there is to do."""
    return affine_form(noise.inner if isinstance(noise, Aliased) else noise) if corrections is None else None


class Correction:
    """Takes `corrections` of the paper's steps y ← y₀ − (E[R(u)] − Lu), or for None goes on to their limit."""

    def __init__(self, fitter: Fitter, engine: Engine, noise: NoiseModel, corrections: int | None) -> None:
        self._fitter, self._engine, self._corrections = fitter, engine, corrections
        self._aliased = noise if isinstance(noise, Aliased) else None
        self._noise = noise.inner if isinstance(noise, Aliased) else noise
        self._affine, origin = closed_form(noise, corrections), fitter.sensors.internal.origin
        self._nonlinear = origin.internal.nonlinear if origin else None
        if self._aliased:
            known = fitter.background.coefficients
            mixing = np.random.default_rng(0).standard_normal((_GUESSES, len(known))) / np.sqrt(len(known))
            drawn = known.mean(axis=0) + mixing @ (known - known.mean(axis=0))
            guesses = np.vstack([known[:: -(-len(known) // _GUESSES)], drawn]) @ fitter.observed.T + fitter.offset
            self._guesses = self._expected(guesses)
            self._phases = np.exp(-1j * np.pi * np.nan_to_num(self._guesses) / self._aliased.nyquist).astype(
                np.complex64
            )

    def solve(self, readings: np.ndarray) -> Solution:
        return self._unbiased(readings) if self._aliased is None else self._unwrapped(readings, self._aliased)

    def unbiased(self, readings: np.ndarray) -> np.ndarray:
        """The readings without their bias. Unless it is affine, each frame's own estimate tells how large that is."""
        if self._affine is not None and self._aliased is None and self._nonlinear is None:
            return (readings - self._affine[1]) / self._affine[0]
        corrected, given = readings.copy(), ~np.isnan(readings).all(axis=1)
        if given.any():
            corrected[given] = self.solve(readings[given]).readings
        return corrected

    def _expected(self, ideal: np.ndarray) -> np.ndarray:
        with users_code(self._fitter.comm, "The noise model"), np.errstate(all="ignore"):
            expected = self._noise.expected(ideal)
        # A user's function may be random, and ranks that disagree would part ways.
        return self._fitter.comm.bcast(expected) if self._fitter.comm.size > 1 else expected

    def _read(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """What the engine's sensors read of the estimates, and what the real ones would."""
        fitted, own = self._fitter.fitted(solution), self._nonlinear
        ideal = own.read(self._fitter.predict(solution, own.sensors)) if own else fitted
        return fitted, self._expected(ideal) if self._affine is None else ideal

    def _unwrapped(self, readings: np.ndarray, aliased: Aliased) -> Solution:
        """Start from the known state that matches best modulo the wrap, then let the background's fit decide."""
        require_finite(readings)
        phases = np.nan_to_num(np.exp(1j * np.pi * readings / aliased.nyquist)) / self._fitter.variances
        expected = self._guesses[(phases.astype(np.complex64) @ self._phases.T).real.argmax(axis=1)]
        for _ in range(20):
            unwrapped = expected + wrapped(readings - expected, aliased.nyquist)
            solution = self._unbiased(unwrapped)
            expected = self._expected(self._fitter.explained(solution))
            settled = ~(np.abs(unwrapped - expected) > aliased.nyquist * (1 + 1e-9)).any(axis=1)
            if settled.all():
                break
        solution.converged &= settled
        return solution

    def _unbiased(self, readings: np.ndarray) -> Solution:
        if self._affine is not None:
            readings = (readings - self._affine[1]) / self._affine[0]
            if self._nonlinear is None:
                return self._engine.solve(readings)
        solution = self._engine.solve(readings)
        if self._corrections is None:
            return Solution.joined([self._limit(readings[[k]], solution[[k]]) for k in range(len(readings))])
        for _ in range(self._corrections):
            fitted, expected = self._read(solution)
            solution = self._engine.solve(readings - (_finite(expected) - fitted))
        solution.iterations[:] = self._corrections
        return solution

    def _limit(self, measured: np.ndarray, solution: Solution) -> Solution:
        """The default's weights and the atoms are held while the readings converge, and found again in between."""
        present, iterations = ~np.isnan(measured[0]), 0

        def full(values: np.ndarray) -> np.ndarray:
            readings = measured.copy()
            readings[0, present] = values
            return readings

        def step(values: np.ndarray) -> np.ndarray:
            fitted, expected = self._read(self._engine.solve(full(values), gain, like=solution))
            return (fitted + (measured - expected) / gain)[0, present]

        values = measured[0, present]
        for turn in range(_ROUNDS):
            gain = self._slope(solution, present)
            values, used, converged = _fixed_point(step, values)
            iterations += used
            chosen = self._engine.solve(full(values), gain)
            if turn == _ROUNDS - 1 or not converged or (turn and self._fitter.same_choices(chosen, solution)):
                break
            solution = chosen
        solution = self._engine.solve(full(values), gain, like=solution)
        solution.iterations[:], solution.converged[:] = iterations, converged
        return solution

    def _slope(self, frame: Solution, present: np.ndarray) -> float:
        """The sensors' overall gain near this estimate. Dividing by it speeds the steps, and scales the noise."""
        fitter, slope = self._fitter, 1.0
        ideal = fitter.fitted(frame)[0]
        if own := self._nonlinear:
            weights, inner = present[:, None] / fitter.variances[:, None], fitter.predict(frame, own.sensors)
            now = own.jacobian(inner[0]) @ fitter.readout(own.sensors).modes @ fitter.prior.spread
            usual, ideal = fitter.observed @ fitter.prior.spread, own.read(inner)[0]
            slope = np.sum(weights * now * usual) / (np.sum(weights * usual**2) or 1.0)
        if self._affine is None:
            (above, below), ideal = self._expected(np.outer([1.02, 0.98], ideal))[:, present], ideal[present]
            slope *= (above - below) @ ideal / (0.04 * (ideal @ ideal) or 1.0)
        return float(slope) if np.isfinite(slope) and abs(slope) > 1e-6 else 1.0


def _finite(expected: np.ndarray) -> np.ndarray:
    if not np.isfinite(expected).all():
        raise FemdaError(
            "The noise model, or the sensors' function, gives NaN or infinity at the estimate. Define it for all "
            "readings."
        )
    return expected


def _fixed_point(step: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """Anderson's acceleration, which draws back from a step that makes things much worse."""
    images: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    point = best = start
    least = np.inf
    for iteration in range(1, _MOST_ITERATIONS + 1):
        image = step(point)
        size = np.linalg.norm(image - point)
        if iteration == 1:
            reference = max(np.linalg.norm(start), np.linalg.norm(_finite(image)))
        if not size <= 3 * least:
            point, images, changes = (point + best) / 2, images[-1:], changes[-1:]
            continue
        if size < least:
            best, least = point, float(size)
        if size <= _TOLERANCE * reference:
            return image, iteration, True
        images, changes = [*images[-_MEMORY:], image], [*changes[-_MEMORY:], image - point]
        differences = np.diff(changes, axis=0).T
        lengths = np.linalg.norm(differences, axis=0) + np.finfo(float).tiny
        mix = np.linalg.lstsq(differences / lengths, changes[-1], rcond=1e-8)[0] / lengths
        point = image - mix @ np.diff(images, axis=0)
    # Rounding in an ill-conditioned fit can keep the last digits from settling.
    return best, _MOST_ITERATIONS, bool(least <= 1e-7 * reference)
