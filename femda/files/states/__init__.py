"""States on disk: other solvers' series, checkpoints, and fields for ParaView."""
