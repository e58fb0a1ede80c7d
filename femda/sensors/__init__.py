"""Sensors: points, box means, Gaussians and any linear form."""

from .collection import Sensors
from .placed import boxes, gaussians, points
from .variational import forms

__all__ = ["Sensors", "boxes", "forms", "gaussians", "points"]
