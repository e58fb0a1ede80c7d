"""Maps between the PDE's parameters and the modes' coefficients."""
