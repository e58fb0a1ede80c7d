"""Meshes, and the mesh formats that also hold states."""
