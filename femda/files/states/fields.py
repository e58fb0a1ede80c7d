"""Fields for ParaView."""

import itertools
import os
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from ...algebra import spaces
from ...algebra.complex_spaces import is_complex, real_function
from ...estimators.model import Model
from ...runtime.errors import FemdaError, listing
from ...runtime.parallel import on_root
from ..atomic import staging

_OF_COMPLEX: dict[str, Any] = {
    "magnitude": np.abs,
    "phase": partial(np.angle, deg=True),
    "real": np.real,
    "imaginary": np.imag,
}


class FieldWriter:
    """One `NAME.pvd` for each part of the states, in cells of the element's own degree; or four for a complex one. All
    calls are collective."""

    def __init__(self, folder: Path, space: fem.FunctionSpace, names: Sequence[str]) -> None:
        names = [f"{names[0]}_{part}" for part in _OF_COMPLEX] if is_complex(space) else names
        self._space, self._names = space, names
        self.paths = [folder / f"{file_name(name)}.pvd" for name in names]
        if len(set(self.paths)) < len(names):
            raise FemdaError(f"The fields {listing(names)} would share a file. Give them names that differ in letters.")
        self._files: list[tuple[_ForVTK, Any]] = []

    def __enter__(self) -> "FieldWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        written = bool(self._files)
        self._files.clear()  # a VTKFile writes its index when it is dropped, even after close()
        if written and exception[0] is None:
            (comm := spaces.comm_of(self._space)).barrier()
            for path in self.paths:
                on_root(comm, partial(_require_whole, path))

    def write(self, state: fem.Function, time: float) -> None:
        if is_complex(space := self._space):
            parts = [real_function(state, of) for of in _OF_COMPLEX.values()]
        else:
            parts = list(map(state.sub, range(len(self._names)))) if space.ufl_element().is_mixed else [state]
        if not self._files:
            each = [space.real] * len(parts) if is_complex(space) else spaces.parts(space)
            for own, name, path in zip(each, self._names, self.paths, strict=True):
                self._files.append((_ForVTK(own, name), dolfinx.io.VTKFile(space.mesh.comm, path, "w")))
        for part, (target, file) in zip(parts, self._files, strict=True):
            file.write_function(target(part), float(time))


def _require_whole(path: Path) -> None:
    """With the files that it lists. DOLFINx does not report a write that fails."""
    with suppress(FileNotFoundError), path.open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - 64, 0))
        if stream.read().rstrip().endswith(b"</VTKFile>"):
            for item in ET.parse(path).iter() if path.suffix != ".vtu" else ():
                if name := item.get("file") or item.get("Source"):
                    _require_whole(path.parent / name)
            return
    raise OSError(f"{path.name} came out incomplete, as on a full disk")


class FrameWriter:
    """`NAME.pvd` and `NAME_std.pvd` for each part of the state, and each other field. All calls are collective."""

    def __init__(self, folder: Path, model: Model, others: Mapping[str, fem.FunctionSpace], prefix: str = "") -> None:
        groups = [
            (model.space, list(model.fields)),
            *((space, [name.replace(")", "")]) for name, space in others.items()),
        ]
        self._writers = [
            FieldWriter(
                folder, space.real if end and is_complex(space) else space, [prefix + name + end for name in names]
            )
            for space, names in groups
            for end in ("", "_std")
        ]
        files = [path.name for writer in self._writers for path in writer.paths]
        if clash := {name for name in files if files.count(name) > 1}:
            raise FemdaError(f"Two fields would share the file {listing(sorted(clash))}. Leave one out, or rename it.")

    def __enter__(self) -> "FrameWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        with ExitStack() as stack:
            for writer in self._writers:
                stack.push(writer) if exception[0] is None else writer.__exit__(*exception)

    def write(
        self, state: fem.Function, std: fem.Function | None, derived: Mapping[str, Sequence[Any]], time: float
    ) -> None:
        if std is not None and is_complex(std.function_space):
            std = real_function(std, np.abs)  # that of the complex error
        for writer, function in zip(self._writers, itertools.chain((state, std), *derived.values()), strict=True):
            if function is not None:
                writer.write(function, time)


def write_fields(
    folder: str | os.PathLike[str],
    states: fem.Function | Iterable[fem.Function],
    names: Iterable[str] | None = None,
    times: Sequence[float] | None = None,
) -> list[Path]:
    """Write states for ParaView, without losing higher-order detail. Collective.

    Args:
        folder: It gets one `NAME.pvd` for each part of the space. A complex field has `NAME_magnitude.pvd`,
            `NAME_phase.pvd` in degrees, `NAME_real.pvd` and `NAME_imaginary.pvd`.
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
    labels = list(spaces.named_parts(space, dict.fromkeys([names] if isinstance(names, str) else names or (), "")))
    with staging(spaces.comm_of(space), Path(folder)) as scratch, FieldWriter(scratch, space, labels) as writer:
        for frame, state in enumerate(itertools.chain([first], iterator)):
            writer.write(state, frame if times is None else times[frame])
    return [Path(folder) / path.name for path in writer.paths]


def file_name(label: str) -> str:
    return re.sub(r"[^\w-]+", "_", label)


class _ForVTK:
    """VTK takes the nodes of a high-order cell to be evenly spaced; DOLFINx's are not, from degree 3 on. Its vectors
    have three components and its tensors 3 × 3, and DOLFINx does not pad all smaller ones rightly."""

    def __init__(self, part: fem.FunctionSpace, name: str) -> None:
        self._mesh, self._shape = part.mesh, tuple(part.value_shape)
        scalar = next(spaces.components(part)).ufl_element()
        self._continuous = scalar.element_family == basix.ElementFamily.P and not scalar.discontinuous
        self._degree = part.ufl_element().embedded_superdegree
        if self._degree > 0:  # a lower degree than the mesh's would straighten its cells
            self._degree = max(self._degree, part.mesh.ufl_domain().ufl_coordinate_element().degree)
        size = spaces.value_size(part)
        fits = len(self._shape) <= 2 and max(self._shape, default=0) <= 3
        padded = () if size == 1 else (3,) * len(self._shape) if fits else (size,)
        self._places = np.arange(size)
        if set(padded) == {3}:
            self._places = np.ravel_multi_index(tuple(np.indices(self._shape)), padded).ravel()
        self._even = self._function(self._shape, name)
        self._padded = self._even if padded == self._shape else self._function(padded, name)

    def _function(self, shape: tuple[int, ...], name: str) -> fem.Function:
        element = basix.ufl.element(
            "Lagrange",
            self._mesh.basix_cell(),
            self._degree,
            lagrange_variant=basix.LagrangeVariant.equispaced,
            discontinuous=not self._continuous,
            shape=shape or None,
        )
        return fem.Function(fem.functionspace(self._mesh, element), name=name)

    def __call__(self, state: fem.Function) -> fem.Function:
        even, padded = self._even.function_space, self._padded.function_space
        if state.function_space.ufl_element().is_symmetric:
            state = fem.Expression(state, next(spaces.components(even)).ufl_element().basix_element.points)
        self._even.interpolate(state)
        self._even.x.scatter_forward()
        if padded is not even:
            values = self._even.x.array.reshape(-1, even.dofmap.bs)[even.dofmap.list]
            self._padded.x.array.reshape(-1, padded.dofmap.bs)[padded.dofmap.list[..., None], self._places] = values
        return self._padded
