"""Moves a problem's mesh as its `moved_nodes` says, and checks that no cell folds. All calls are collective."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..runtime import compat
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import users_code
from .parameters import describe
from .problem import Problem

_CELLS = 50_000  # at a time


class Motion:
    """`names` are the parameters that move the mesh. Most problems have none, and then nothing moves."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._mesh, self._comm = problem, problem.space.mesh, spaces.comm_of(problem.space)
        self.names = _shape_parameters(problem)
        self._rest = self._mesh.geometry.x.copy() if self.names else np.empty((0, 3))

    def nodes(self, values: Mapping[str, Any]) -> np.ndarray:
        """This rank's, (nodes, gdim), for the shape among these parameters."""
        shape, gdim = {name: values[name] for name in self.names}, self._mesh.geometry.dim
        title = f"{type(self._problem).__name__}.moved_nodes"
        with self.at_rest(), users_code(self._comm, f"{title} for {describe(shape)}"):
            moved = np.array(self._problem.moved_nodes(self._rest.T.copy(), **shape), dtype=float)
            if moved.shape not in ((gdim, len(self._rest)), self._rest.T.shape) or not np.isfinite(moved).all():
                raise FemdaError(
                    f"{title} must return finite coordinates in the shape of its x, ({gdim}, nodes) or (3, nodes). "
                    f"For {describe(shape)} it does not."
                )
        require_unfolded(self._problem.space, self._rest[:, :gdim], moved[:gdim].T, shape)
        return moved[:gdim].T

    @contextmanager
    def _placed(self, nodes: np.ndarray) -> Iterator[None]:
        own = self._mesh.geometry.x[: len(nodes), : nodes.shape[1]]
        before, own[:] = own.copy(), nodes
        try:
            yield
        finally:
            own[:] = before

    def at_rest(self) -> Any:
        """A context in which the mesh is as it was built."""
        return self._placed(self._rest)

    def moved(self, values: Mapping[str, Any]) -> Any:
        """A context in which the mesh has this shape."""
        return self._placed(self.nodes(values) if self.names else self._rest)


def _shape_parameters(problem: Problem) -> list[str]:
    if problem.moved_nodes is None:
        return []
    names = list(inspect.signature(problem.moved_nodes).parameters)[1:] if callable(problem.moved_nodes) else []
    if names and set(names) <= set(problem.parameters):
        return names
    message = (  # an older problem may use this name for something else
        f"{type(problem).__name__}.moved_nodes is left out, and femda does not move the mesh. It must take x, and then "
        f"by name those of the parameters that set the shape: {listing(problem.parameters) or 'there are none'}."
    )
    warnings.warn(message, FemdaWarning, 1)
    return []


def require_unfolded(space: fem.FunctionSpace, rest: np.ndarray, moved: np.ndarray, shape: Mapping[str, Any]) -> None:
    """Each cell must keep its orientation, at its corners and between them. A surface has none to keep, so there it is
    the size that must not vanish."""
    element = space.mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    lattice = basix.create_lattice(element.cell_type, 2 * element.degree, basix.LatticeType.equispaced, True)
    is_affine = element.dim == space.mesh.topology.dim + 1
    slopes = element.tabulate(1, lattice[: 1 if is_affine else None])[1:, :, :, 0].swapaxes(0, 1)
    cells, folded = compat.geometry_dofmap(space.mesh)[: spaces.owned_cells(space)], []
    for some in (cells[start : start + _CELLS] for start in range(0, len(cells), _CELLS)):
        before, after = (_sizes(slopes @ nodes[some][:, None]) for nodes in (rest, moved))
        folded += moved[some[(after / before <= 1e-9).any(axis=1)]].mean(axis=1).tolist()
    found = spaces.comm_of(space).allgather((len(folded), min(folded, default=[np.inf])))
    if count := sum(count for count, _ in found):
        place = ", ".join(f"{x:.6g}" for x in min(place for _, place in found))
        raise FemdaError(
            f"The shape {describe(shape)} folds {count} cell(s) of the mesh, such as the one at ({place}). "
            "Narrow the parameters' ranges, or spread the motion over more cells."
        )


def _sizes(axes: np.ndarray) -> np.ndarray:
    if axes.shape[-1] == axes.shape[-2]:
        return np.linalg.det(axes)
    return np.sqrt(np.abs(np.linalg.det(axes @ axes.swapaxes(-1, -2))))
