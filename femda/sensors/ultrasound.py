"""The gates of a pulsed Doppler scanner."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..runtime import inputs
from ..runtime.errors import FemdaError, OutsideMeshError
from .cells import require_pointwise
from .collection import Sensors, also_complex, with_recipes
from .positioned import as_positions, boxes
from .recipes import GATE
from .replacing import inside


@also_complex
def doppler(
    space: fem.FunctionSpace, origins: Any, beam: Any, depths: Any, size: Any, *, part: int | None = None
) -> tuple[Sensors, np.ndarray]:
    """Sensors that read voxel means of the velocity towards a probe, along a line or over an image. Collective.

    Args:
        space: The function space, on a 2-D or 3-D mesh.
        origins: Where each line starts: (lines, gdim), in the mesh's unit.
        beam: Its direction: (gdim,), or (lines, gdim) for a fan.
        depths: Of the gates along each line.
        size: A voxel's length along the beam, its width within the plane and, in 3-D, the slice's thickness.
        part: The velocity's number in a mixed space.

    Returns:
        The gates whose centres lie in the mesh, and their (lines, depths) mask: the readings are `image[mask]`.

    Examples:
        >>> flows = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
        >>> gates, mask = femda.sensors.doppler(flows, [(0.5, 1.2)], (0, -1), [0.1, 0.4, 0.7], size=0.1)
        >>> mask
        array([[False,  True,  True]])
    """
    require_pointwise(space)
    gdim = space.mesh.geometry.dim
    origins, beams = as_positions(origins, gdim), as_positions(beam, gdim)
    lines = max(len(origins), len(beams))
    origins, beams = (inputs.broadcast(name, a, (lines, gdim)) for name, a in (("origins", origins), ("beam", beams)))
    lengths = np.linalg.norm(beams, axis=1, keepdims=True)
    if gdim == 1 or not lengths.all():
        raise FemdaError("Doppler sensors need a 2-D or 3-D mesh, and a `beam` that is not zero.")
    beams, depths = beams / lengths, inputs.real_array("depths", depths).ravel()
    size = inputs.broadcast("size", size, (gdim,), positive=True)
    centres = origins[:, None] + depths[:, None] * beams[:, None]

    mask = inside(space, centres.reshape(-1, gdim)).reshape(lines, -1)
    if not mask.any():
        raise OutsideMeshError("No gate lies in the mesh. Check the units, and that `beam` points into the flow.")

    sideways = np.ptp(depths) * (beams[-1] - beams[0]) + origins[-1] - origins[0] + 1e-9 * (beams[-1] - beams[0])
    alike = [np.arange(lines)] if (beams == beams[0]).all() else np.arange(lines)[:, None]
    groups = [
        boxes(space, centres[rows][mask[rows]], size, -beams[rows[0]], part=part, axes=_axes(beams[rows[0]], sideways))
        for rows in alike
        if mask[rows].any()
    ]
    gates = sum(groups[1:], groups[0])
    as_boxes = gates.internal.recipes
    return with_recipes(gates, lambda: np.column_stack([np.full(mask.sum(), GATE), as_boxes()[:, 1:]])), mask


def _axes(beam: np.ndarray, sideways: np.ndarray) -> np.ndarray:
    """Rows along the beam, across it within the image plane, and across the plane."""
    for candidate in (sideways, *np.eye(len(beam))):  # a single line has no plane of its own
        across = candidate - (candidate @ beam) * beam
        if np.linalg.norm(across) > 1e-6 * np.linalg.norm(candidate):
            break
    across = across / np.linalg.norm(across)
    return np.array([beam, across, *([np.cross(beam, across)] if len(beam) == 3 else [])])
