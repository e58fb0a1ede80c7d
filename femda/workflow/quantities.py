"""A problem's quantities and sensors, where their forms hold Constants or Functions that a solve changes."""

import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import scipy.sparse

from ..algebra import spaces
from ..derived.linear import Rests
from ..manifold.problem import Problem, member
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import total
from ..runtime.units import split_unit
from ..sensors import Sensors
from ..sensors.collection import same_sensors, with_recipes
from ..sensors.variational import Assembled, of_forms, require_readings
from .materials import Materials, spread_over


def quantities_of(problem: Problem) -> tuple[Sensors | None, list[str]]:
    """With their units. Collective."""
    built, units = [], []
    for label, given in (member(problem, "quantities", Mapping) or {}).items():
        if isinstance(given, str):  # a peak
            continue
        name, unit = split_unit(str(label))
        quantity = given if isinstance(given, Sensors) else of_forms(problem.space, given, is_early=True)
        if len(quantity) != 1:
            raise FemdaError(f"The quantity '{name}' is {len(quantity)} sensors. Make it one, by .combined(weights).")
        built.append(with_recipes(quantity.combined(1.0, name), quantity.internal.recipes))
        units.append(unit)
    return sum(built) or None, units


class Forms:
    """Those that change are taken at the mean of their Constants and Functions. What the parameters add to a quantity
    beyond that is kept for each snapshot, as for a derived field. All calls are collective."""

    def __init__(self, problem: Problem, snapshots: Snapshots, sets: list[Sensors | None]) -> None:
        self._problem, self._snapshots, self._usual = problem, snapshots, list[np.ndarray]()
        each = list(dict.fromkeys(form for sensors in sets if sensors for form in _forms_in(sensors)))
        self._materials = Materials(problem, {}, each * (type(problem).solve is not Problem.solve), snapshots, "A form")
        self._changing = self._materials.dependent
        if self._changing:
            self._usual = self._materials.usual()

    def at_the_mean(self) -> AbstractContextManager[None]:
        return self._materials.holding(self._usual) if self._changing else nullcontext()

    def _now(self, sensors: Sensors) -> scipy.sparse.csr_matrix:
        """Their columns, as the Constants and Functions now stand."""
        columns = sensors.internal.columns
        for form in _forms_in(sensors):  # a solve may have set a Constant that is then the same in all
            change = scipy.sparse.csc_matrix(form.vector()[:, None]) - form.first
            columns = columns + change @ scipy.sparse.csr_matrix(sensors.internal.shares[form])
        return columns

    def _which(self, sensors: Sensors) -> np.ndarray:
        shares = [sensors.internal.shares[form] for form in _forms_in(sensors) if form in self._changing]
        return np.flatnonzero(np.any(shares, axis=0)) if shares else np.empty(0, dtype=int)

    def _settled(self, sensors: Sensors) -> Sensors:
        with self.at_the_mean():
            own = Sensors(
                sensors.space, self._now(sensors), sensors.positions, sensors.internal.names, sensors.internal.kinds
            )
        return with_recipes(own, sensors.internal.recipes)

    def sensors(self, sensors: Sensors | None) -> Sensors | None:
        if sensors is None or not len(changing := self._which(sensors)):
            return sensors
        message = (
            f"The form of sensor {listing(map(sensors.internal.describe, changing))} changes with the parameters, and "
            "is taken at their mean. Divide what changes out of the form and the readings, or learn it as a gain."
        )
        warnings.warn(message, FemdaWarning, 1)
        return self._settled(sensors)

    def quantities(self, sensors: Sensors | None) -> tuple[Sensors | None, Rests | None]:
        if sensors is None or sensors.internal.is_complex:  # what a parameter adds would not turn with the phase
            return self.sensors(sensors), None
        settled, changing = self._settled(sensors), self._which(sensors)
        for k in np.flatnonzero(np.any([sensors.internal.shares[form] for form in _forms_in(sensors)], axis=0)):
            require_readings(settled[k], f"the quantity '{sensors.names[k]}'")
        self._warn_of_numbers(settled, changing, quantities_of(self._problem)[0])
        if not len(changing):
            return sensors if same_sensors(sensors, settled) else settled, None
        chosen, rests, space = spread_over(self._snapshots), [], sensors.space
        for index in self._materials.replay(chosen):
            state, now = spaces.owned_values(space, self._snapshots[index]), self._now(sensors)
            with self.at_the_mean():
                rests.append((now - self._now(sensors))[:, changing].T @ state)
        settled.internal.shares = dict(enumerate(np.eye(len(sensors))[changing]))
        return settled, Rests(chosen, total(spaces.comm_of(space), rests))

    def _warn_of_numbers(self, before: Sensors, changing: np.ndarray, after: Sensors | None) -> None:
        """Plain numbers in a form cannot be followed."""
        if after is None or len(after) != len(before):
            return
        others = np.setdiff1d(np.arange(len(before)), changing)
        if names := [before.names[k] for k in others if not same_sensors(before[k], after[k])]:
            message = (
                f"The quantity {listing(names)} is another after the solves, and is taken as it was before them. If it "
                "holds a parameter, write that as a fem.Constant in a form, which femda follows."
            )
            warnings.warn(message, FemdaWarning, 1)


def _forms_in(sensors: Sensors) -> list[Assembled]:
    return [source for source in sensors.internal.shares if isinstance(source, Assembled)]
