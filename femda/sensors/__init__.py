"""Sensors: points, box means, Gaussians, Doppler gates, strain gauges, heat-flux plates, any linear form, and
functions of those."""

from .collection import Sensors
from .composed import nonlinear
from .gauges import heat_flux, strain_gauges
from .positioned import boxes, gaussians, points
from .ultrasound import doppler
from .variational import forms

__all__ = ["Sensors", "boxes", "doppler", "forms", "gaussians", "heat_flux", "nonlinear", "points", "strain_gauges"]
