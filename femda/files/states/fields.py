"""Fields for ParaView."""

import itertools
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import dolfinx
from dolfinx import fem

from ...algebra import spaces
from ...estimators.model import named_parts
from ...runtime.errors import FemdaError, listing
from ..atomic import staging


class FieldWriter:
    """One `NAME.pvd` for each part of the states, in cells of the element's own degree. All calls are collective."""

    def __init__(self, folder: Path, space: fem.FunctionSpace, names: Sequence[str]) -> None:
        self._space, self._names = space, names
        self.paths = [folder / f"{file_name(name)}.pvd" for name in names]
        if len(set(self.paths)) < len(names):
            raise FemdaError(f"The fields {listing(names)} would share a file. Give them names that differ in letters.")
        self._files: list[tuple[fem.Function, Any]] = []

    def __enter__(self) -> "FieldWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        self._files.clear()  # a VTKFile writes its index when it is dropped, even after close()

    def write(self, state: fem.Function, time: float) -> None:
        if not self._files:
            for part, name, path in zip(spaces.parts(self._space), self._names, self.paths, strict=True):
                self._files.append((_for_vtk(part, name), dolfinx.io.VTKFile(self._space.mesh.comm, path, "w")))
        for index, (target, file) in enumerate(self._files):
            target.interpolate(state.sub(index) if self._space.ufl_element().is_mixed else state)
            target.x.scatter_forward()
            file.write_function(target, float(time))


def write_fields(
    folder: str | os.PathLike[str],
    states: fem.Function | Iterable[fem.Function],
    names: Iterable[str] | None = None,
    times: Sequence[float] | None = None,
) -> list[Path]:
    """Write states for ParaView, without losing higher-order detail. Collective.

    Args:
        folder: It gets one `NAME.pvd` for each part of the space.
        states: One Function, or any iterable of them.
        names: One for each part.
        times: One for each state; by default 0, 1 and so on.

    Returns:
        The .pvd files.

    Examples:
        >>> [path.name for path in femda.write_fields("fields", estimate.field(), model.fields)]
        ['temperature.pvd']
    """
    iterator = iter([states] if isinstance(states, fem.Function) else states)
    if (first := next(iterator, None)) is None:
        return []
    space = first.function_space
    labels = list(named_parts(space, dict.fromkeys([names] if isinstance(names, str) else names or (), "")))
    with staging(spaces.comm_of(space), Path(folder)) as scratch, FieldWriter(scratch, space, labels) as writer:
        for frame, state in enumerate(itertools.chain([first], iterator)):
            writer.write(state, frame if times is None else times[frame])
    return [Path(folder) / path.name for path in writer.paths]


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
