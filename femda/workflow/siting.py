"""From a model to a layout of sensors. All calls are collective."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..algebra import spaces
from ..estimators import placement
from ..estimators.model import Model
from ..files import layouts
from ..files.layouts import Layout, Vocabulary
from ..files.tables import TableOptions, read_table
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import on_root
from ..sensors import Sensors, midpoints


def from_file(model: Model, path: Path, options: TableOptions) -> Layout:
    words = Vocabulary.of(model)
    return on_root(spaces.comm_of(model.space), lambda: layouts.sensor_layout(read_table(path, options), words))


def from_mesh(model: Model, boundary: str | None, component: str | None) -> Layout:
    """Point sensors on a named boundary, on "all" of it, or anywhere."""
    if boundary is None:
        positions = midpoints.interior(model.space.mesh)
    elif boundary in model.boundaries:
        positions = model.boundaries[boundary]
    elif boundary == "all":
        positions = midpoints.exterior(model.space.mesh)
    else:
        raise FemdaError(f"The model has no boundary '{boundary}'. It has: {listing([*model.boundaries, 'all'], 30)}.")
    return layouts.point_layout(positions, Vocabulary.of(model), component)


def place(
    model: Model, candidates: Layout, m: int, rule: str = "beta", installed: Layout | None = None, spacing: float = 0.0
) -> tuple[Layout, Sensors]:
    """Candidates outside the mesh are passed over. Each sensor gets a name, if it has none."""
    pool, kept = candidates.build(model, True, "the candidates")
    layout = candidates[kept]
    if installed is not None:
        pool, layout = (
            installed.build(model, False, "the installed sensors")[0] + pool,
            Layout.joined([installed, layout]),
        )
    chosen = placement.choose(model.background, pool, model.product, m, rule, len(layout) - len(kept), spacing)
    names = layout.names[chosen].tolist()
    unused = (f"s{i}" for i in range(2 * m) if f"s{i}" not in names)
    names = [name if name and name not in names[:i] else next(unused) for i, name in enumerate(names)]
    return replace(layout[chosen], names=np.array(names)), pool[chosen]
