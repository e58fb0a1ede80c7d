"""Which sensors to place, and which snapshots to solve for."""
