"""What the scripts for measured data share."""

import warnings
from dataclasses import replace

import numpy as np

import femda
from femda.inference.interpolation import interpolation_weights


def inside(space, positions: np.ndarray) -> np.ndarray:
    """Which positions lie in the mesh."""
    try:
        femda.sensors.points(space, positions, direction=0)
    except femda.OutsideMeshError as error:
        return ~np.isin(np.arange(len(positions)), error.indices)
    return np.ones(len(positions), dtype=bool)


def with_smooth_update(model: femda.Model) -> femda.Model:
    """As if its problem had no `pde`."""
    background = model.background
    return replace(model, background=replace(background, internal=replace(background.internal, responses=None)))


def scores(model: femda.Model, sensors: femda.Sensors, readings: np.ndarray, fitted: np.ndarray, **options) -> dict:
    """Fit the readings of the mask `fitted`, and predict the others."""
    estimator, others, held_out = model.estimator(sensors[fitted], **options), sensors[~fitted], readings[~fitted]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        estimate = estimator(readings[fitted])
    misses, deviations = estimate.predict(others) - held_out, estimate.predict_std(others, noise=True)
    channels, size = estimator.internal.fitter.channels(sensors), np.linalg.norm(held_out)
    interpolated = interpolation_weights(channels[fitted], channels[~fitted]) @ readings[fitted]
    return {
        "estimate": estimate,
        "error": np.linalg.norm(misses) / size,
        "interpolation": np.linalg.norm(interpolated - held_out) / size,
        "coverage": np.mean(np.abs(misses) <= 1.96 * deviations),
        "width": np.linalg.norm(deviations) / np.linalg.norm(misses),
    }
