"""Fields for ParaView."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import basix
import basix.ufl
import dolfinx
from dolfinx import fem

from .. import spaces
from ..model import named_parts
from .atomic import staging


def write_fields(
    folder: str | os.PathLike[str],
    states: fem.Function | Iterable[fem.Function],
    names: Mapping[str, str] | Sequence[str] | None = None,
    times: Sequence[float] | None = None,
) -> list[Path]:
    """Write one `NAME.pvd` for each part of the states, in cells of the element's own degree. Collective."""
    iterator = iter([states] if isinstance(states, fem.Function) else states)
    state = next(iterator, None)
    if state is None:
        return []
    space = state.function_space
    comm, mixed = spaces.comm_of(space), space.ufl_element().is_mixed
    labels = named_parts(space, names and dict.fromkeys(names, ""))  # type: ignore[arg-type]
    targets = [_for_vtk(part, label) for part, label in zip(spaces.parts(space), labels, strict=True)]
    files = [file_name(label) + ".pvd" for label in labels]
    with staging(comm, Path(folder)) as scratch:
        writers = [dolfinx.io.VTKFile(space.mesh.comm, scratch / name, "w") for name in files]
        try:
            for frame, current in enumerate(itertools.chain([state], iterator)):
                for index, target in enumerate(targets):
                    target.interpolate(current.sub(index) if mixed else current)
                    target.x.scatter_forward()
                    writers[index].write_function(target, float(frame if times is None else times[frame]))
        finally:
            writers.clear()  # a VTKFile writes its index when it is dropped, even after close()
    return [Path(folder) / name for name in files]


def file_name(label: str) -> str:
    return re.sub(r"[^\w-]+", "_", label)


def _for_vtk(part: fem.FunctionSpace, name: str) -> fem.Function:
    """VTK takes the nodes of a high-order cell to be evenly spaced. DOLFINx's are not, from degree 3 on."""
    element = part.ufl_element()
    scalar = next(spaces.components(part)).ufl_element()
    continuous = scalar.element_family == basix.ElementFamily.P and not scalar.discontinuous
    degree = element.embedded_superdegree
    if degree > 0:  # a lower degree than the mesh's would straighten its cells
        degree = max(degree, part.mesh.ufl_domain().ufl_coordinate_element().degree)
    evenly = basix.ufl.element(
        "Lagrange",
        part.mesh.basix_cell(),
        degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=not continuous,
        shape=tuple(part.value_shape) or None,
    )
    return fem.Function(fem.functionspace(part.mesh, evenly), name=name)
