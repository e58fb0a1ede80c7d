"""The built-in problems' meshes. Each module draws one in Gmsh; at resolution 1 the result ships beside it."""

import importlib
import tempfile
from pathlib import Path

from mpi4py import MPI

import femda


def load(name: str, comm: MPI.Comm, resolution: float = 1.0, **shape: float) -> femda.Domain:
    """The mesh, with `resolution` times as many cells along each edge as the shipped one. Collective."""
    if resolution == 1 and not shape:
        return femda.read_mesh(Path(__file__).with_name(f"{name}.msh"), comm)
    if not isinstance(resolution, int | float) or not resolution > 0:
        raise femda.FemdaError(f"`resolution` must be a number above zero, not {resolution!r}.")
    with tempfile.TemporaryDirectory() as folder:
        path, trouble = Path(folder, f"{name}.msh"), None
        if comm.rank == 0:
            try:
                generate(name, path, resolution, **shape)
            except Exception as error:  # Gmsh raises plain ones
                trouble = str(error)
        if trouble := comm.bcast(trouble):
            raise femda.FemdaError(f"Meshing '{name}' needs Gmsh (pip install gmsh, and libGLU). It failed: {trouble}")
        return femda.read_mesh(path, comm)


def generate(name: str, path: Path, resolution: float = 1.0, **shape: float) -> None:
    """Write the mesh as a Gmsh file, on this rank alone."""
    import gmsh  # needs X libraries, so only here

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.Binary", 1)
        importlib.import_module(f"{__name__}.{name}").draw(gmsh.model, resolution, **shape)
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
