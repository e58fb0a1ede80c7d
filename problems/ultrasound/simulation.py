"""One colour-Doppler line, from point scatterers to velocities, by PyMUST. Units are SI.

The array lies along x, y is the elevation, and the beam runs down the z axis. A scatterer's position is kept in the
pipe's frame: along the axis, in elevation, and across the pipe away from the probe.
"""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.stats import qmc
from tqdm import tqdm

import femda

from . import GATES, RADIUS

FRAMES = 40
LOWEST, HIGHEST = (0.4, 0.8), (0.6, 1.2)  # peak and index
DIGITS = "%.5g"

DEPTH = 20e-3  # of the pipe's axis, and of both foci
TILT = np.radians(15)  # of the beam from the wall's normal
PRF = 3e3
FIRINGS = 10
SAMPLES = 8  # per gate, about one for each sample of the echo

BOX = np.array([8e-3, 5e-3, 15e-3])  # so wide that blood leaves and re-enters far from the beam
DENSITY = 20e6  # scatterers per m² of the image plane, spread through the slice
TISSUE_DB, NOISE_DB = 30, -20  # relative to blood


def velocity(radius: np.ndarray, peak: float, index: float) -> np.ndarray:
    """The true axial velocity at signed radii inside the pipe."""
    return peak * (1 - np.abs(radius / RADIUS) ** (1 + 1 / index))


def frame(peak: float, index: float, seed: int, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The gates' axial velocities without and with the wall filter, from the same echoes."""
    random = np.random.default_rng([seed, number])
    count = round(DENSITY * BOX[0] * BOX[2])
    positions = random.uniform(-BOX / 2, BOX / 2, (count, 3))
    strengths = random.standard_normal(count)
    radii = np.hypot(positions[:, 1], positions[:, 2])
    inside = radii < RADIUS

    line = _Line()
    moving, speeds = positions[inside], velocity(radii[inside], peak, index)
    blood = np.empty((GATES * SAMPLES, FIRINGS), complex)
    for firing in range(FIRINGS):
        blood[:, firing] = line.beamform(line.echoes(moving, strengths[inside]))
        moving[:, 0] = (moving[:, 0] + speeds / PRF + BOX[0] / 2) % BOX[0] - BOX[0] / 2

    # Scattering is linear and the tissue is still, so one firing serves for all.
    echoes = line.echoes(positions[~inside], strengths[~inside])
    tissue = 10 ** (TISSUE_DB / 20) * line.beamform(echoes)
    # Noise enters at the elements, so that it has the receiver's bandwidth.
    noise = np.column_stack([line.beamform(random.standard_normal(echoes.shape)) for _ in range(FIRINGS)])
    noise *= 10 ** (NOISE_DB / 20) * np.linalg.norm(blood) / np.linalg.norm(noise)

    signal = blood + tissue[:, None] + noise
    return line.doppler(signal), line.doppler(_wall_filter(signal))


def write_table(path: Path, seed: int) -> None:
    """Simulate FRAMES space-filling profiles and write one row for each."""
    profiles = qmc.scale(qmc.LatinHypercube(2, optimization="random-cd", seed=seed).random(FRAMES), LOWEST, HIGHEST)
    rows = []
    for number, profile in enumerate(tqdm(profiles, desc=path.name, disable=None)):
        peak, index = (float(DIGITS % value) for value in profile)  # so that the row states the exact truth
        rows.append(np.concatenate([[peak, index], *frame(peak, index, seed, number)]))
    columns = ["peak", "index", *(f"{kind}{gate}" for kind in ("raw", "filtered") for gate in range(GATES))]
    np.savetxt(path, rows, fmt=DIGITS, delimiter=",", header=",".join(columns), comments="")


class _Line:
    """A linear array focused on the pipe's axis, and its receive chain."""

    def __init__(self) -> None:
        self.must = _pymust()
        self.probe: Any = self.must.utils.Param()
        self.probe.update(fc=5e6, fs=20e6, bandwidth=75, TXnow=4, c=1540.0, PRF=PRF)
        self.probe.update(Nelements=32, pitch=0.3e-3, width=0.27e-3, radius=np.inf, height=5e-3, focus=DEPTH)
        self.delays = self.must.txdelay(0.0, DEPTH, self.probe)
        radii = RADIUS * ((2 * np.arange(GATES * SAMPLES) + 1) / (GATES * SAMPLES) - 1)
        self.depths = DEPTH + radii / np.cos(TILT)

    def echoes(self, positions: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """The elements' radio-frequency signals, (time, element), for one firing."""
        along, y, across = positions.T
        # The flow approaches the probe, which Doppler counts as positive.
        x = along * np.cos(TILT) + across * np.sin(TILT)
        z = DEPTH + across * np.cos(TILT) - along * np.sin(TILT)
        return self.must.simus(x, y, z, strengths, self.delays, self.probe)[0]

    def beamform(self, echoes: np.ndarray) -> np.ndarray:
        """The complex signal at each depth. The record's length follows the scatterers, so the matrix does too."""
        iq = self.must.rf2iq(echoes, self.probe)
        matrix = self.must.dasmtx(iq, np.zeros_like(self.depths), self.depths, self.delays, self.probe)
        return matrix @ iq.ravel(order="F")

    def doppler(self, signal: np.ndarray) -> np.ndarray:
        """Each gate's axial velocity from the complex signal, (depth, firing)."""
        # iq2doppler's own spatial window is tapered. Chaining a gate's ensembles, with a zero between them, sums
        # their lag-one autocorrelations with equal weights instead.
        chained = np.pad(signal, [(0, 0), (0, 1)]).reshape(GATES, 1, -1)
        return self.must.iq2doppler(chained, self.probe)[0].ravel() / np.sin(TILT)


def _wall_filter(signal: np.ndarray) -> np.ndarray:
    """Remove each depth's least-squares line over the firings. PyMUST 0.1.9's own `wfilt` is broken."""
    lines, _ = np.linalg.qr(np.vander(np.arange(FIRINGS), 2))
    return signal - signal @ lines @ lines.T


def _pymust() -> ModuleType:
    try:
        import pymust
    except ImportError as error:
        raise femda.FemdaError(
            "Simulating echoes needs PyMUST. Install the extra `ultrasound`: pip install 'femda[ultrasound]'."
        ) from error
    return pymust
