"""Noise models: what the sensors report of the ideal readings, on average and by chance."""

from .inference.bias import Aliased, Calibrated, Custom, Gain, NoiseModel, Simulator
from .inference.unknown import Unknown

__all__ = ["Aliased", "Calibrated", "Custom", "Gain", "NoiseModel", "Simulator", "Unknown"]
