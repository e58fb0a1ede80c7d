"""Noise models: what the sensors report of the ideal readings, on average and by chance."""

from .inference.noise.bias import Aliased, Calibrated, Custom, Gain, NoiseModel, Simulator
from .inference.noise.unknown import Unknown

__all__ = ["Aliased", "Calibrated", "Custom", "Gain", "NoiseModel", "Simulator", "Unknown"]
