"""From a model to a layout of sensors. All calls are collective."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import spaces
from ..derived.formulas import is_peak, plain
from ..estimators import criteria, placement
from ..estimators.model import Model
from ..estimators.pipeline import derivations_of
from ..files import layouts, place_columns
from ..files.layouts import Layout
from ..files.tables import TableOptions, read_table
from ..files.vocabulary import Vocabulary
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import on_root
from ..sensors import Sensors, midpoints


def from_file(model: Model, path: Path, options: TableOptions) -> Layout:
    words = Vocabulary.of(model)
    return on_root(spaces.comm_of(model.space), lambda: place_columns.sensor_layout(read_table(path, options), words))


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


@dataclass(frozen=True)
class Placed:
    layout: Layout
    sensors: Sensors
    expected: dict[str, Any]  # the errors with none of them, with the first, and so on
    sigma: str  # the noise that those assume, in words


def place(
    model: Model,
    candidates: Layout,
    m: int,
    rule: str = "beta",
    installed: Layout | None = None,
    spacing: float = 0.0,
    sigma: float | None = None,
    quantity: str | None = None,
) -> Placed:
    """Candidates outside the mesh are passed over. Each sensor gets a name, if it has none."""
    pool, kept = candidates.build(model, True, "the candidates")
    layout = candidates[kept]
    if installed is not None:
        pool, layout = (
            installed.build(model, False, "the installed sensors")[0] + pool,
            Layout.joined([installed, layout]),
        )
    noise, words = _noise(model, layout, sigma)
    criterion, label, unit = _criterion(model, quantity)
    design = criteria.design_of(model.background, pool, noise, criterion)
    chosen = placement.choose(model.background, pool, model.product, m, rule, len(layout) - len(kept), spacing, design)
    names = layout.names[chosen].tolist()
    unused = (f"s{i}" for i in range(2 * m) if f"s{i}" not in names)
    names = [name if name and name not in names[:i] else next(unused) for i, name in enumerate(names)]
    errors = [design.error(chosen[:count]) for count in range(m + 1)]
    expected = {
        "of": label,
        "unit": unit,
        "rms": errors,
        "relative": [error / (criterion.size or 1) for error in errors],
    }
    return Placed(replace(layout[chosen], names=np.array(names)), pool[chosen], expected, words)


def _noise(model: Model, layout: Layout, sigma: float | None) -> tuple[np.ndarray | None, str]:
    """The tables' own, where they state it. The model's holds for sensors that read its field, not for gauges."""
    words, own = "as stated", model.sigma if model.sigma is not None else getattr(model.noise, "sigma", None)
    if sigma is None and own is not None and (layout.gauges["kind"] == "").all():
        sigma, words = float(np.sqrt(np.mean(np.square(own)))), "the model's"
    if np.isnan(layout.sigma).all() and sigma is None:
        return None, "taken as 1 % of the readings' variation; --sigma states it"
    noise = np.where(np.isnan(layout.sigma), np.nanmean(layout.sigma) if sigma is None else sigma, layout.sigma)
    return noise, f"{np.sqrt(np.mean(noise**2)):.3g}, {words}"


def _criterion(model: Model, quantity: str | None) -> tuple[criteria.Criterion, str, str]:
    """With its name and unit."""
    background, names = model.background, model.quantities.names if model.quantities else []
    if quantity is None:
        unit = "" if len(model.fields) > 1 else next(iter(model.fields.values()))
        return criteria.for_field(background, model.product), "the field", unit
    if model.quantities and (found := [i for i, name in enumerate(names) if plain(name) == plain(quantity)]):
        return criteria.for_quantity(background, model.quantities[found[0]]), quantity, model.quantity_units[found[0]]
    if not is_peak(quantity) and plain(quantity) not in map(plain, model.peaks):
        known = listing([*names, *model.peaks]) or "none"
        raise FemdaError(
            f"The model has no quantity '{quantity}'. It has: {known}. A peak such as max(FIELD) will do too."
        )
    extreme = derivations_of(background, model.fields, model.length_unit).extreme(quantity)
    return criteria.for_peak(background, extreme), quantity, extreme.unit
