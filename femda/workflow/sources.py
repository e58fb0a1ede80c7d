"""The loads that the PDE lacks, as fields to write and to draw. All calls are collective."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any

from dolfinx import fem

from ..algebra import spaces
from ..derived.formulas import plain
from ..estimators.estimate import Estimate
from ..estimators.model import Model
from ..estimators.sources import Sources
from ..manifold.responses import Load
from ..runtime import compat


class SourceFields:
    """One for each part that a load acts on, on a space of that part alone."""

    def __init__(self, model: Model, loads: list[Load], taken: Collection[str]) -> None:
        """`taken` are the names of other fields."""
        names, parts, self.loads = [load.name for load in loads], list(model.fields), dict[str, Load]()
        for load in loads:
            label = load.name if names.count(load.name) == 1 else f"{load.name} of {parts[load.part]}"
            self.loads[f"missing {label}" if plain(label) in map(plain, taken) else label] = load
        self._is_mixed, self._length_unit = model.space.ufl_element().is_mixed, model.length_unit
        each = {part: spaces.parts(model.space)[part] for part in sorted({load.part for load in loads})}
        each = {part: own.collapse()[0] if self._is_mixed else own for part, own in each.items()}
        self.spaces = {label: each[load.part] for label, load in self.loads.items()}

    def _of_part(self, whole: fem.Function, label: str) -> fem.Function:
        if not self._is_mixed:
            return whole
        part = compat.blank_function(self.spaces[label])
        part.interpolate(whole.sub(self.loads[label].part))
        part.x.scatter_forward()
        return part

    def fields(self, estimate: Estimate, k: int, banded: bool) -> dict[str, tuple[fem.Function, fem.Function | None]]:
        """Each with its deviation, if they are `banded`."""
        if not self.loads:
            return {}
        sources = Sources(estimate.internal, k)
        return {
            label: (
                self._of_part(sources.mean(load.name), label),
                self._of_part(sources.std(load.name), label) if banded else None,
            )
            for label, load in self.loads.items()
        }

    def summary(self, estimate: Estimate) -> dict[str, Any]:
        """Of one frame."""
        if not self.loads:
            return {}
        sources, largest = Sources(estimate.internal, 0), {}
        for label, load in self.loads.items():
            if found := sources.largest(load):
                largest[label] = asdict(found) | {"unit": load.unit, "length_unit": self._length_unit}
        return {"source": {"probability": sources.chance, "largest": largest}}
