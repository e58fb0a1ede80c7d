"""Training, estimating from tables, and studies on simulated readings."""
