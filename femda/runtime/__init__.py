"""Errors, limits, progress, MPI helpers, and what differs between versions of DOLFINx."""
