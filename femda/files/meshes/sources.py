"""Picks the reader for a file with a mesh, by its ending."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

from ...runtime.errors import FemdaError
from ..atomic import reading, require_file
from . import abaqus, calculix, exodus, gmsh_file, nastran, vtk_library, vtk_xml, xdmf
from .grids import Grid, UnsupportedError, from_meshio, with_groups


def read_legacy(path: Path) -> Any:
    """As a meshio mesh. meshio fails on images of version 5.1, whose layout is that of 4.2."""
    import meshio

    with path.open("rb") as stream:
        first, start = stream.readline(), stream.read(2048)
    if b"STRUCTURED_POINTS" not in start or b" 5." not in first:
        return meshio.vtk.read(str(path))
    with tempfile.TemporaryDirectory() as folder:
        (older := Path(folder, path.name)).write_bytes(
            b"# vtk DataFile Version 4.2\n" + path.read_bytes()[len(first) :]
        )
        return meshio.vtk.read(str(older))


def _legacy_grid(path: Path) -> Grid:
    import meshio

    try:
        return from_meshio(read_legacy(path), path)
    except (meshio.ReadError, KeyError) as error:  # the latter for polyhedra
        raise UnsupportedError(f"meshio does not read {path} ({error})") from None


_OWN = {".msh": gmsh_file.read, ".vtk": _legacy_grid, ".vtu": vtk_xml.read_grid, ".pvtu": vtk_xml.read_grid}
_OWN |= dict.fromkeys([".xdmf", ".xmf"], lambda path: xdmf.File(path).mesh())
_OWN |= {".inp": abaqus.read, ".frd": lambda path: calculix.File(path).grid()}
_OWN |= dict.fromkeys([".bdf", ".nas", ".fem", ".blk"], nastran.read)
ENDINGS = tuple({**_OWN, **vtk_library.READERS})


def read_grid(path: Path) -> Grid:
    """Of a file with several states, the first."""
    if exodus.files_of(path):
        with reading(path):
            return with_groups(exodus.File(path).grid().checked(path))
    require_file(path, "mesh")
    if (ending := path.suffix.lower()) == ".dat":  # many decks have that ending
        ending = ".bdf"
    if ending not in ENDINGS:
        raise FemdaError(
            f"{path} is not in a mesh format that femda reads: {', '.join(ENDINGS)}. Convert it by meshio."
        )
    with reading(path), contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            grid = _OWN[ending](path) if ending in _OWN else vtk_library.File(path).grid()
        except UnsupportedError as error:
            if ending not in _OWN or ending not in vtk_library.READERS:
                raise FemdaError(f"{error}.") from None
            grid = vtk_library.File(path).grid()
    return with_groups(grid.checked(path))
