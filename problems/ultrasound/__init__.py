"""Simulated colour-Doppler readings along one line through power-law flow in a pipe.

The flow is v(r) = peak · (1 − (r/R)^(1 + 1/index)). The gates tile the diameter, near wall first: gate i is centred
at the signed radius −R + (i + 0.5) · 2R/GATES. The tables come from `simulation`; reading them needs no PyMUST.
"""

from pathlib import Path

import numpy as np

import femda

RADIUS = 5e-3  # m
GATES = 25
FOLDER = Path(__file__).parent
SEEDS = {"calibration": 0, "trials": 1}  # of each table's profiles, scatterers and noise


def table(name: str, wall_filter: bool) -> tuple[np.ndarray, np.ndarray]:
    """Peak and index, (frames, 2), and axial velocities in m/s, (frames, GATES), of "calibration" or "trials"."""
    if name not in SEEDS:
        raise femda.FemdaError(f"There is no ultrasound table {name!r}. Choose one of: {', '.join(SEEDS)}.")
    rows = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)
    profiles, raw, filtered = np.split(rows, [2, 2 + GATES], axis=1)
    return profiles, filtered if wall_filter else raw
