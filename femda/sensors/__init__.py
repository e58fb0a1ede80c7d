"""Sensors: points, box means, Gaussians, Doppler gates, strain gauges, heat-flux plates and any linear form."""

from .collection import Sensors
from .gauges import heat_flux, strain_gauges
from .positioned import boxes, gaussians, points
from .ultrasound import doppler
from .variational import forms

__all__ = ["Sensors", "boxes", "doppler", "forms", "gaussians", "heat_flux", "points", "strain_gauges"]
