"""A family of shapes as data, and all that a model knows, carried over to one of them. All calls are collective."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..algebra import smooth, spaces, sparse
from ..algebra.basis import Basis
from ..algebra.products import InnerProduct, Operator, product_of
from ..derived.formulas import Declared
from ..derived.linear import Linear
from ..derived.sites import Sites
from ..inference.forecast.dynamics import Transients
from ..inference.parameters.surrogate import Surrogate
from ..manifold.background import Background, Modes
from ..manifold.motion import require_unfolded
from ..manifold.parameters import describe
from ..manifold.snapshots import Snapshots, Store, snapshots_of
from ..runtime import compat, inputs
from ..runtime.errors import FemdaError, FemdaWarning, OutsideMeshError, listing
from ..runtime.parallel import require_same, together, total
from ..sensors import Sensors, recipes
from ..sensors.cells import Cells
from ..sensors.replacing import placed_again
from .conditioning import Conditioner


@dataclass(frozen=True, eq=False)
class Varying:
    """An array that depends on the shape: `modes` · coefficients, and those by a polynomial through some shapes'."""

    modes: Any  # this rank's rows. Their last axis runs over the coefficients.
    coefficients: np.ndarray  # (shapes, modes)
    degree: int

    def factors(self, shapes: Mapping[str, np.ndarray], values: Mapping[str, float]) -> np.ndarray:
        if not shapes:
            return self.coefficients[0]
        table = {name: column[: len(self.coefficients)] for name, column in shapes.items()}
        fit = Surrogate(table, self.coefficients, self.degree)
        return fit(fit.points_of(np.array([[values[name] for name in shapes]])))[0][0]


@dataclass(frozen=True, eq=False)
class Family:
    """`shapes` has the parameters that vary. If none does, the family has one member."""

    shapes: dict[str, np.ndarray]
    motion: Varying  # of each node, with the ghosts: (nodes, gdim, modes)
    forms: Varying | None  # of sensors without a place: sparse, (unknowns, sensors · modes)
    weights: dict[str, Varying] = field(default_factory=dict)  # of derived fields: (points, terms, modes)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: (float(values.min()), float(values.max())) for name, values in self.shapes.items()}

    def checked(self, values: Mapping[str, Any]) -> dict[str, float]:
        if set(values) != set(self.shapes):
            example = {name: float(f"{np.mean(ends):.3g}") for name, ends in self.ranges.items()}
            raise FemdaError(
                f"The model's shape is set by {listing(self.shapes) or 'no parameter'}, but given are: "
                f"{listing(values) or 'none'}. Give each, as in --given {describe(example).replace(' ', '')} or "
                f"model.shaped({describe(example)})."
            )
        shape = {name: float(inputs.broadcast(name, values[name], ())) for name in self.shapes}
        for name, (low, high) in self.ranges.items():
            if not low - 1e-6 * (high - low) <= shape[name] <= high + 1e-6 * (high - low):
                raise FemdaError(
                    f"The shape's {name} = {shape[name]:.6g} lies outside the trained range, {low:.6g} to {high:.6g}. "
                    "Check its unit, or train on a wider range."
                )
        return shape

    def apart(self, given: Any) -> tuple[dict[str, float], dict[str, Any]]:
        """Of the parameters that are given, the shape and the others."""
        given = given if isinstance(given, Mapping) else {}
        shape = {name: np.unique(inputs.real_array(name, given[name], True)) for name in self.shapes if name in given}
        if vague := [name for name, values in shape.items() if len(values) != 1 or isinstance(given[name], tuple)]:
            raise FemdaError(
                f"The shape's {listing(vague)} must be one number for all frames, without a deviation. "
                "Estimate each shape's frames by themselves."
            )
        others = {name: value for name, value in given.items() if name not in shape}
        return self.checked({name: values[0] for name, values in shape.items()}), others


class Shape:
    """One member, on a mesh of its own. Its unknowns are numbered and shared out as the family's."""

    def __init__(self, family: Family, space: fem.FunctionSpace, values: Mapping[str, Any]) -> None:
        self.family, self.rest, self._comm = family, space, spaces.comm_of(space)
        with together(self._comm):
            self.values = family.checked(values)
        require_same(self._comm, "shape", np.array(list(self.values.values())))
        rest = space.mesh.geometry.x[:, : space.mesh.geometry.dim]
        nodes = rest + self._at(family.motion)
        require_unfolded(space, rest, nodes, self.values)
        self.space = fem.functionspace(compat.moved_mesh(space.mesh, nodes), space.ufl_element())
        with together(self._comm):
            if not np.array_equal(self.space.dofmap.list, space.dofmap.list):
                raise FemdaError(
                    "The space's unknowns are not numbered as DOLFINx numbers them. Save and load the model."
                )
        self._carried = WeakKeyDictionary[Sensors, tuple[Sensors, np.ndarray]]()

    def _at(self, varying: Varying) -> np.ndarray:
        return varying.modes @ varying.factors(self.family.shapes, self.values)

    def background(self, whole: Background) -> Background:
        """Conditioned on this shape. A transient's snapshots stay as they are, since they hold its dynamics."""
        modes, mean, learnt = whole.internal.modes, whole.internal.mean, dict[type, Any]()
        if declared := whole.internal.get(Declared):
            learnt[Declared] = replace(declared, linear={n: self._linear(n, f) for n, f in declared.linear.items()})
        if transients := whole.internal.get(Transients):
            learnt[Transients] = transients
        responses = whole.internal.responses and whole.internal.responses.on(self.space)
        carried = Modes(Basis.of(self.space, modes.array), mean and Basis.of(self.space, mean.array), learnt, responses)
        own = replace(whole, internal=carried)
        conditioner = Conditioner(own)
        if not transients and (known := tuple((n, v, 0.0) for n, v in self.values.items() if n in conditioner.ranges)):
            own = conditioner(known)
        own.internal.learnt[Shape] = self
        return replace(own, parameters={n: values for n, values in own.parameters.items() if n not in self.values})

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.space)

    def _linear(self, name: str, linear: Linear) -> Linear:
        weights = self._at(self.family.weights[name]) if name in self.family.weights else linear.weights
        own = replace(linear, sites=Sites(self._cells, linear.sites.degree, linear.sites.boundary), weights=weights)
        if dependence := linear.dependence:
            own.dependence = replace(dependence, modes=Basis.of(own.space, dependence.modes.array))
        return own

    def product(self, product: InnerProduct) -> InnerProduct:
        """With the same matrix: what is smooth is judged on the mesh at rest."""
        own = product_of(Operator(self.space, sparse.owned_rows(product.matrix), product.internal.fixed))
        smooth.share(product, own)
        return own

    def snapshots(self, snapshots: Snapshots, rows: slice = slice(None)) -> Snapshots:
        owned = spaces.sizes(self.space)[0]
        own = snapshots_of(Store(self.space, (snapshots[k].x.array[:owned] for k in range(len(snapshots))[rows])))
        own.parameters = {name: values[rows] for name, values in snapshots.parameters.items()}
        return own

    def places(self, points: np.ndarray) -> np.ndarray:
        """Where these points of the mesh at rest go."""
        sums, counts = np.zeros(points.shape), np.zeros(len(points))
        for which, cells, reference in Cells(self.rest).containing(points) if len(points) else ():
            np.add.at(sums, which, self._cells.at(cells, reference)[0])
            np.add.at(counts, which, 1)
        sums, counts = total(self._comm, sums), total(self._comm, counts)
        return sums[counts > 0] / counts[counts > 0, None]

    def sensors(self, sensors: Sensors) -> tuple[Sensors, np.ndarray]:
        """In the real geometry, and which of them lie outside it. Those keep their weights, and must not be read."""
        if sensors not in self._carried:
            table, old = sensors.internal.recipes(), sensors.internal
            if len(unknown := np.flatnonzero(table[:, 0] == recipes.UNKNOWN)):
                raise FemdaError(
                    f"Sensor {listing(map(old.describe, unknown))} is a form, a gauge or a sum, which femda cannot "
                    "move to another shape. Build it on the space of model.shaped(...)."
                )
            groups = [(rows, own.internal.columns) for rows, own in placed_again(sensors, self.space)]
            if len(rows := np.flatnonzero(table[:, 0] == recipes.FORM)):
                groups.append((rows, self._forms[:, table[rows, 1].astype(int)]))
            sources, first = np.arange(len(sensors)), len(sensors)
            for rows, _ in groups:
                sources[rows], first = first + np.arange(len(rows)), first + len(rows)
            columns = scipy.sparse.hstack([old.columns, *(columns for _, columns in groups)], "csc")[:, sources]
            own = Sensors(self.space, columns, sensors.positions, sensors.names, old.kinds)
            own.internal.shares = old.shares
            self._carried[sensors] = own, sources < len(sensors)
        return self._carried[sensors]

    def all_inside(self, sensors: Sensors) -> Sensors:
        own, outside = self.sensors(sensors)
        if outside.any():
            raise OutsideMeshError(
                f"{self._missed(sensors, outside)} Leave them out.", np.flatnonzero(outside).tolist()
            )
        return own

    def without_outside(self, sensors: Sensors, readings: np.ndarray) -> np.ndarray:
        outside = self.sensors(sensors)[1]
        if (read := outside & ~np.isnan(readings).all(axis=0)).any():
            warnings.warn(f"{self._missed(sensors, read)} Their readings are left out.", FemdaWarning, stacklevel=3)
        return np.where(outside, np.nan, readings)

    def _missed(self, sensors: Sensors, outside: np.ndarray) -> str:
        named = listing(map(sensors.internal.describe, np.flatnonzero(outside)), 4)
        return f"{outside.sum()} sensor(s) lie outside the shape {describe(self.values)}: {named}."

    @cached_property
    def _forms(self) -> scipy.sparse.csr_matrix:
        forms = self.family.forms
        assert forms is not None
        factors = forms.factors(self.family.shapes, self.values)[:, None]
        return forms.modes @ scipy.sparse.kron(
            scipy.sparse.identity(forms.modes.shape[1] // len(factors)), factors, "csr"
        )
