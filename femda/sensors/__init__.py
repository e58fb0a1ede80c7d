"""Sensors: points, box means, Gaussians, Doppler gates and any linear form."""

from .collection import Sensors
from .positioned import boxes, gaussians, points
from .ultrasound import doppler
from .variational import forms

__all__ = ["Sensors", "boxes", "doppler", "forms", "gaussians", "points"]
