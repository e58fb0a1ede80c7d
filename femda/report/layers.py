"""The fields that the page lets one explore, frame by frame, within a bounded size. All calls are collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex, real_function
from ..derived.formulas import suffixes
from ..runtime.parallel import total
from .display_mesh import DisplayMesh
from .packing import packed

_NUMBERS = 800_000  # in all frames
_OF_A_MESH = 250_000  # numbers in the frame that is shown
_POINTS = 2_000, 30_000  # of a display mesh
_ENOUGH = 24_000, 8_000  # points past which it is not subdivided: for one frame, and for a series

Fields = Mapping[str, tuple[fem.Function, fem.Function | None]]  # by the source's key: the values, and their deviation


@dataclass(frozen=True)
class Source:
    """A Function that each frame may have. Each of its parts becomes a layer."""

    space: fem.FunctionSpace
    parts: Mapping[str, str]  # their names and units
    group: str  # under which they are listed
    scale: str = ""  # sources with the same share their colours
    marks: Sequence[Sequence[float]] = field(default_factory=list)  # places to ring


def deflection_shape(state: fem.Function) -> fem.Function:
    """The real part, at the instant in which it is largest."""
    values = spaces.owned_values(state.function_space, state).view(complex)
    squares, cubes = total(spaces.comm_of(state.function_space), [np.sum(values**2), np.sum(values * abs(values) ** 2)])
    turn = np.exp(-0.5j * np.angle(squares))
    return real_function(state, lambda own: (own * turn).real * (1 if (cubes * turn).real >= 0 else -1))


def _component_names(space: fem.FunctionSpace, part: fem.FunctionSpace) -> list[str]:
    if not is_complex(space):
        return suffixes(tuple(part.value_shape))
    return [
        f"{axis} {half} part".strip() for axis in suffixes(space.real.value_shape) for half in ("real", "imaginary")
    ]


class Layers:
    def __init__(self, sources: Mapping[str, Source], is_series: bool) -> None:
        self._sources, kinds = sources, dict[tuple[int, bool], list[str]]()
        for key, source in sources.items():
            kinds.setdefault((id(source.space.mesh.ufl_domain()), spaces.is_discontinuous(source.space)), []).append(
                key
            )
        self._meshes, self._mesh_of = list[DisplayMesh](), dict[str, int]()
        for keys in kinds.values():
            own = [sources[key].space for key in keys]
            most = int(np.clip(_OF_A_MESH / (2 * sum(map(spaces.value_size, own))), *_POINTS))
            finest = max(own, key=lambda space: space.ufl_element().embedded_superdegree)
            self._mesh_of |= dict.fromkeys(keys, len(self._meshes))
            self._meshes.append(DisplayMesh(finest, most, _ENOUGH[is_series]))
        self._packed = [_packed_mesh(mesh) for mesh in self._meshes]
        self._frames: dict[int, tuple[str, dict[str, list[dict[str, Any]]], int]] = {}

    def _size(self, key: str) -> int:
        return len(self._meshes[self._mesh_of[key]].points) * spaces.value_size(self._sources[key].space)

    def room(self, keys: Sequence[str]) -> int:
        """For how many more frames, if each has an array for each of these keys."""
        return max(_NUMBERS - sum(frame[2] for frame in self._frames.values()), 0) // sum(map(self._size, keys))

    def add(self, number: int, label: str, fields: Fields) -> None:
        found, numbers = dict[str, list[dict[str, Any]]](), 0
        for key, (state, std) in fields.items():
            mesh = self._meshes[self._mesh_of[key]]
            values, deviations = mesh(state), None if std is None else np.abs(mesh(std))
            found[key] = [
                {
                    "values": [packed(values[k]) for k in own],
                    "std": None if deviations is None else [packed(deviations[k]) for k in own],
                    "extremes": mesh.extremes(state, own) if mesh.is_thinned else [],
                }
                for own in spaces.component_ranges(state.function_space)
            ]
            numbers += values.size * (1 + (std is not None))
        self._frames[number] = label, found, numbers

    def keep_last(self, most: int) -> None:
        """Drops the oldest frames, to stay within the page's size."""
        while len(self._frames) > 1 and (len(self._frames) > most or not self.room(list(self._sources))):
            del self._frames[next(iter(self._frames))]

    def data(self, shown: int, order: Sequence[int] | None = None) -> dict[str, Any]:
        """Not collective."""
        numbers = [number for number in order or sorted(self._frames) if number in self._frames]
        layers = [
            {
                "name": name,
                "unit": unit,
                "group": source.group,
                "scale": f"{source.scale} {index}" if source.scale else "",
                "marks": [list(map(float, mark)) for mark in source.marks],
                "mesh": self._mesh_of[key],
                "components": _component_names(source.space, part),
                "isVector": len(part.value_shape) == 1 and not is_complex(source.space),
                "frames": [own[key][index] if key in (own := self._frames[k][1]) else None for k in numbers],
            }
            for key, source in self._sources.items()
            for index, ((name, unit), part) in enumerate(
                zip(source.parts.items(), spaces.parts(source.space), strict=True)
            )
        ]
        labels = [self._frames[number][0] for number in numbers]
        return {"meshes": self._packed, "layers": layers, "frames": labels, "shown": numbers.index(shown)}


def _packed_mesh(mesh: DisplayMesh) -> dict[str, Any]:
    """Single precision would blur a small body far from the origin."""
    origin, kind = mesh.points.min(axis=0), "u2" if len(mesh.points) <= 2**16 else "u4"
    return {
        "dim": mesh.dim,
        "origin": origin.tolist(),
        "points": packed(mesh.points - origin),
        "cells": packed(mesh.simplices, kind),
        "faces": None if mesh.faces is None else packed(mesh.faces, kind),
        "isThinned": bool(mesh.is_thinned),
    }
