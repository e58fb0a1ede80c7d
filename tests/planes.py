"""Reads the files in files/faults/. A temperature is 20 + a x + b y on the unit square, with the peak 20 + a + b."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import femda

FAULTS = Path(__file__).parent / "files/faults"
SENSORS = {"sensors": FAULTS / "sensors.csv"}
IMAGE = {"pixel": 0.25, "origin": (0.125, 0.875)}
SWING = [26.50, 26.84, 27.00, 26.98, 26.79, 26.45]
PLACES = np.loadtxt(FAULTS / "places.csv", delimiter=",", skiprows=1)


def trained(name, unit="degC", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        snapshots = femda.read_snapshots(FAULTS / name, **options)
        return femda.train(snapshots, units={"length": "m", next(iter(snapshots.fields)): unit})


def peaks(table):
    """Of the plane through each frame's readings, by least squares."""
    places = table.sensors.positions
    rows = ((places[known], row[known] - 20) for row in table.values if (known := ~np.isnan(row)).sum() > 1)
    return [20 + np.linalg.lstsq(*row, rcond=None)[0].sum() for row in rows]


def read(source, model, **options):
    needs = {".tdms": "nptdms", ".uff": "pyuff", ".dcm": "pydicom.pixels"}
    for path in [FAULTS / source, *(FAULTS / source).glob("*")]:
        _ = path.suffix in needs and pytest.importorskip(needs[path.suffix])
    return femda.read_readings(FAULTS / source, model, **options)
