"""From a table's frame into the mesh's: --rotate and --shift."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..runtime.errors import FemdaError
from ..sensors.collection import STRAIN
from .layouts import Layout
from .tables import Table, TableOptions
from .tables.images import pixel_steps
from .vocabulary import Vocabulary


def _rotation(options: TableOptions, gdim: int) -> np.ndarray:
    if len(options.rotate) not in ((0,), (0, 1), (0, 1, 3))[gdim - 1] or len(options.shift) not in (0, gdim):
        raise FemdaError(
            f"--shift takes {gdim} number(s) on this mesh. --rotate takes degrees about z; in 3-D also about x, y and "
            "z."
        )
    angles = [0.0, 0.0, 0.0, *options.rotate][-3:]
    return Rotation.from_euler("xyz", angles, degrees=True).as_matrix()[:gdim, :gdim]


def _mirrored(layout: Layout, signs: np.ndarray, words: Vocabulary) -> Layout:
    """Where pixels are counted against an axis of the mesh, a vector's component along them is too."""
    directions, gauges = layout.directions.copy(), layout.gauges.copy()
    for component, sign in zip(words.vector if len(words.vector) > 1 else (), signs, strict=False):
        directions[gauges["kind"] == "", component.index] *= sign
    gauges["aim"][:, :2] *= signs
    gauges["angle"] *= signs.prod()
    return replace(layout, directions=directions + 0.0, gauges=gauges)


def into_mesh_frame(layout: Layout, table: Table, words: Vocabulary) -> Layout:
    """Into the mesh's frame: turned about the origin, and then shifted. What each sensor reads turns with it."""
    options = table.options
    if options.pixel and table.has_pixels:
        layout = _mirrored(layout, np.sign(pixel_steps(options)[0]), words)
    if not options.rotate and not options.shift:
        return layout
    turn, directions, gauges = _rotation(options, words.gdim), layout.directions.copy(), layout.gauges.copy()
    if options.rotate:
        vector, plain = [component.index for component in words.vector], gauges["kind"] == ""
        others = np.delete(directions[plain], vector, axis=1).any(axis=0).sum()
        if (
            (words.gdim == 3 and not plain.all())
            or (others and words.size - len(vector) > 1)
            or len(vector) not in (1, words.gdim)
        ):
            raise FemdaError("--rotate turns scalars, one vector, and gauges in 2-D. Turn these readings in the table.")
        if len(vector) > 1:
            directions[np.ix_(plain, vector)] = directions[np.ix_(plain, vector)] @ turn.T
        gauges["aim"][:, : words.gdim] = gauges["aim"][:, : words.gdim] @ turn.T
        by_angle = (gauges["kind"] == STRAIN) & np.isnan(gauges["aim"][:, 0])
        gauges["angle"][by_angle] = np.nan_to_num(gauges["angle"][by_angle]) + options.rotate[-1]
    return replace(
        layout, positions=layout.positions @ turn.T + (options.shift or 0), directions=directions, gauges=gauges
    )


def voxel_axes(table: Table, words: Vocabulary) -> np.ndarray | None:
    gdim, turn = words.gdim, _rotation(table.options, words.gdim)
    if table.axes is None:
        return turn.T if table.options.rotate else None
    if not np.allclose(table.axes[:gdim, gdim:], 0, atol=1e-6):
        raise FemdaError(f"The image {table.path} is tilted out of the mesh's {gdim} dimension(s). Resample it.")
    return table.axes[:gdim, :gdim] @ turn.T
