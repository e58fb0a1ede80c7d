"""The model file. `docs/model-file.md` describes the format."""

import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ...algebra import spaces, sparse
from ...algebra.basis import Basis
from ...algebra.complex_spaces import complex_space, is_complex
from ...algebra.numbering import Numbering
from ...algebra.products import Operator, product_of
from ...algebra.smooth import keep
from ...derived.formulas import Declared
from ...estimators.families import Family
from ...estimators.model import Model
from ...estimators.model_error import worth_storing
from ...inference.forecast.dynamics import Transients
from ...inference.noise import bias
from ...inference.noise.unknown import Unknown, arguments_of
from ...manifold.background import Background, Modes
from ...manifold.snapshots import Snapshots, Store, snapshots_of
from ...runtime import compat, tall
from ...runtime.errors import FemdaError, FemdaWarning, listing
from ...runtime.pairs import as_complex
from ...runtime.parallel import private
from ...sensors import Sensors, recipes
from ...sensors.collection import NONLINEAR, with_recipes
from . import container, derived_fields, elements, responses, shapes, smooth, sweeps

KIND, VERSION = "femda model", 3
_AT_ONCE = 2**18  # numbers
_NOISE: dict[str, type[bias.NoiseModel]] = {
    "gain": bias.Gain,
    "calibrated": bias.Calibrated,
    "aliased": bias.Aliased,
}
_CODE = ["code"]


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as one HDF5 file, which holds data and no code. Collective.

    Args:
        model: What `femda.train` or `femda.load` gave.
        path: The file. An earlier one of that name stays whole until the new one is complete.

    Examples:
        >>> femda.save(model, "heater.h5")
    """
    space, background, model = model.space, model.background, _without_code(model)
    description = {
        "name": model.name,
        "fields": list(model.fields.items()),
        "length_unit": model.length_unit,
        "bounded": bool(model.bounded),
        "training": model.training,
        "quantity_units": model.quantity_units,
        "parameter_units": model.parameter_units,
        "boundaries": list(model.boundaries),
        "noise": _noise_kinds(model.noise),
        **({"unknown_bias": arguments_of(model.noise)} if isinstance(model.noise, Unknown) else {}),
        "element": elements.describe((space.real if is_complex(space) else space).ufl_element()),
        **({"complex": True} if is_complex(space) else {}),
        "coordinate_element": elements.describe(space.mesh.ufl_domain().ufl_coordinate_element()),
    }
    numbering, functions = (
        Numbering(space),
        worth_storing(model.product, model.sensors, bool(model.background.internal.responses)),
    )
    with container.create(numbering.comm, Path(path), KIND, VERSION) as file:
        out = _Output(file, numbering)
        file.record("description", description)
        out.mesh()
        out.vectors("background/modes", [background.internal.modes])
        if background.internal.mean is not None:
            out.vectors("mean", [background.internal.mean])
        if background.internal.responses:
            responses.write(file, numbering, background.internal.responses, out.vectors)
        file.small("background/spectrum", background.spectrum)
        file.small("background/coefficients", np.ascontiguousarray(background.coefficients).view(float))
        if background.internal.sweeps:
            sweeps.write(file, background.internal.sweeps)
        out.parameters("background", background.parameters)
        out.matrix("product", sparse.owned_rows(model.product.matrix), square=True)
        file.rows("product/fixed", numbering.dofs.put(model.product.internal.fixed.astype(np.uint8)))
        if functions:
            smooth.write(file, numbering, functions, out.vectors)
        if model.sensors is not None:
            out.sensors("sensors", model.sensors)
        if model.quantities is not None:
            out.sensors("quantities", model.quantities)
            if (shares := model.quantities.internal.shares_of_rests()) is not None:
                file.small("quantities/shares", shares)
        for index, places in enumerate(model.boundaries.values()):
            file.small(f"boundaries/{index}", places)
        if model.slow is not None:
            out.vectors("slow/atoms", (block for _, block in model.slow.internal.walk()), len(model.slow))
            out.parameters("slow", model.slow.parameters)
        if declared := background.internal.get(Declared):
            derived_fields.write(file, numbering, declared)
        if transients := background.internal.get(Transients):
            _write_transients(file, transients)
        if family := background.internal.get(Family):
            shapes.write(file, numbering, family, declared or Declared(), out.matrix)
            for name in ("sensors", "quantities"):
                if sensors := getattr(model, name):
                    file.small(f"{name}/recipes", sensors.internal.recipes())
        if model.sigma is not None:
            file.small("sigma", np.atleast_1d(np.asarray(model.sigma, dtype=float)))
        for index, layer in enumerate(_noise_layers(model.noise) if description["noise"] != _CODE else ()):
            for name, values in bias.arrays_of(layer).items():
                file.small(f"noise/{index}/{name}", values)


def _without_code(model: Model) -> Model:
    """A file holds no function, and so no nonlinear sensor."""
    if (sensors := model.sensors) is None or not sensors.internal.nonlinear:
        return model
    kept = np.flatnonzero([not kind.startswith(NONLINEAR) for kind in sensors.internal.kinds])
    message = (
        f"A model's file holds no code, so the nonlinear sensor {listing(np.delete(sensors.names, kept))} is left out. "
        "After loading, make it again with femda.sensors.nonlinear."
    )
    warnings.warn(message, FemdaWarning, 3)
    if not len(kept):
        return replace(model, sensors=None, sigma=None, noise=None)
    sigma = None if model.sigma is None else np.broadcast_to(model.sigma, len(sensors))[kept]
    return replace(model, sensors=sensors[kept], sigma=sigma, noise=model.noise and bias.restricted(model.noise, kept))


def _write_transients(file: container.Writer, transients: Transients) -> None:
    file.record(
        "dynamics/description", {"time_step": transients.time_step, "inputs": list(transients.input_units.items())}
    )
    file.small("dynamics/lengths", transients.lengths)
    if transients.times is not None:
        file.small("dynamics/times", transients.times)
    if transients.inputs:
        file.small("dynamics/inputs", [transients.inputs[name] for name in transients.input_units])


def _read_transients(file: container.Reader, count: int) -> Transients:
    record, lengths = file.record("dynamics/description"), file.small("dynamics/lengths", (None,), below=count + 1)
    times = file.small("dynamics/times", (count,)) if "dynamics/times" in file else None
    with file.guard():
        step, units = float(record["time_step"]), dict(record["inputs"])
        if not 0 < step < np.inf or lengths.sum() != count:
            raise ValueError("the dynamics do not suit the snapshots")
    inputs = file.small("dynamics/inputs", (len(units), count)) if units else np.empty(0)
    return Transients(step, lengths, times, dict(zip(units, inputs, strict=True)), units)


def _noise_layers(model: bias.NoiseModel | None) -> list[bias.NoiseModel]:
    return (
        []
        if model is None or isinstance(model, Unknown)
        else [model, model.inner]
        if isinstance(model, bias.Aliased)
        else [model]
    )


def _noise_kinds(model: bias.NoiseModel | None) -> list[str]:
    kinds = {kind: name for name, kind in _NOISE.items()}
    if all(type(layer) in kinds and bias.is_real(layer) for layer in _noise_layers(model)):
        return [kinds[type(layer)] for layer in _noise_layers(model)]
    warnings.warn(
        "The noise model is code, or complex, which a model file cannot hold. To store it, calibrate on it: "
        "femda.noise.Calibrated(ideal, bias.sample(ideal, seed=0)).",
        FemdaWarning,
        stacklevel=3,
    )
    return _CODE


def _read_noise(file: container.Reader, kinds: list[str]) -> bias.NoiseModel | None:
    if kinds == _CODE:
        message = f"{file.path} was trained with a noise model that it could not store. Give one, or the bias stays."
        warnings.warn(message, FemdaWarning, stacklevel=3)
        return None
    inner = None
    for index, name in reversed(list(enumerate(kinds))):
        with file.guard():
            kind, group = _NOISE[name], f"noise/{index}"
        layer = bias.from_arrays(kind, lambda array, at=group: file.small(f"{at}/{array}"), f"{group}/sigma" in file)  # type: ignore[misc]
        if isinstance(layer, bias.Aliased):
            layer = bias.Aliased(layer.nyquist, inner)
        inner = layer
    return inner


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    """Read a model, with its own mesh, on any number of ranks. No code from the file is run. Collective.

    Args:
        path: A file from `femda.save` or `femda train`.
        comm: The ranks that share the mesh.

    Examples:
        >>> femda.save(model, "heater.h5")
        >>> femda.load("heater.h5").fields
        {'temperature': 'K'}
    """
    with container.Reader(private(comm), Path(path), KIND, VERSION) as file:
        description = file.record("description")
        source = _Input(file, description)
        space = source.space
        modes = source.vectors("background/modes")
        coefficients = file.small("background/coefficients", (None, len(modes) * (1 + is_complex(space))))
        coefficients = as_complex(coefficients) if is_complex(space) else coefficients
        swept = sweeps.read(file, *coefficients.shape) if "sweeps" in file else None
        stored = responses.read(file, source.numbering, source.vectors) if "responses" in file else None
        background = Background(
            Modes(modes, source.vectors("mean") if "mean" in file else None, responses=stored, sweeps=swept),
            file.small("background/spectrum", (None,)),
            coefficients,
            source.parameters("background", len(coefficients)),
        )
        if "derived" in file:
            background.internal.learnt[Declared] = derived_fields.read(file, source.numbering, len(coefficients))
        if "dynamics" in file:
            background.internal.learnt[Transients] = _read_transients(file, len(coefficients))
        fixed = source.numbering.dofs.get(file.rows("product/fixed", (source.numbering.size,))).astype(bool)
        product = product_of(Operator(space, source.matrix("product", None), fixed))
        if "smooth" in file:
            keep(product, smooth.read(file, source.numbering, source.vectors))
        sensors = source.sensors("sensors") if "sensors" in file else None
        slow = source.snapshots("slow/atoms") if "slow" in file else None
        if slow:
            slow.parameters = source.parameters("slow", len(slow))
        sigma = file.small("sigma", (None,)) if "sigma" in file else None
        with file.guard():
            plain = {
                name: description[name] for name in ("name", "length_unit", "bounded", "training", "quantity_units")
            }
            plain["parameter_units"] = dict(description.get("parameter_units", {}))
            fields, kinds = dict(description["fields"]), list(description["noise"])
            unknown = Unknown(**description["unknown_bias"]) if "unknown_bias" in description else None
            groups = list(description["boundaries"])
        plain["boundaries"] = {
            name: file.small(f"boundaries/{i}", (None, source.gdim)) for i, name in enumerate(groups)
        }
        plain["quantities"] = source.sensors("quantities") if "quantities" in file else None
        if plain["quantities"] and "quantities/shares" in file:
            shares = file.small("quantities/shares", (None, len(plain["quantities"])))
            plain["quantities"].internal.shares = dict(enumerate(shares))
        if "shapes" in file:
            tables = [own.internal.recipes() for own in (sensors, plain["quantities"]) if own]
            numbers = [int(number) for table in tables for number in table[table[:, 0] == recipes.FORM, 1]]
            declared = background.internal.get(Declared) or Declared()
            background.internal.learnt[Family] = shapes.read(file, source.numbering, declared, numbers, source.matrix)
        return Model(
            background,
            product,
            sensors,
            sigma=sigma,
            slow=slow,
            noise=unknown or _read_noise(file, kinds),
            fields=fields,
            **plain,
        )


def version_of(path: Path, comm: MPI.Comm) -> int:
    with container.Reader(private(comm), path, KIND, VERSION) as file:
        return file.version


def _few(count: int, numbering: Numbering) -> Iterator[slice]:
    """Vectors to move at a time. Small ones go together, since each move waits for all ranks."""
    return tall.blocks(count, max(1, _AT_ONCE // numbering.size))


class _Output:
    def __init__(self, file: container.Writer, numbering: Numbering) -> None:
        self.file, self.numbering = file, numbering

    def mesh(self) -> None:
        space = self.numbering.space
        geometry = space.mesh.geometry
        index_map = geometry.index_map()
        nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)
        cells = nodes[compat.geometry_dofmap(space.mesh)[: spaces.owned_cells(space)]]
        self.file.rows("mesh/points", geometry.x[: index_map.size_local, : geometry.dim])
        self.file.rows("mesh/cells", self.numbering.cells.put(cells))
        self.file.rows("mesh/probe", self.numbering.dofs.put(self.numbering.probe()))

    def vectors(self, name: str, blocks: Iterable[Basis], count: int | None = None) -> None:
        slabs = (
            self.numbering.dofs.put(block.array[:, some])
            for block in blocks
            for some in _few(len(block), self.numbering)
        )
        self.file.columns(name, count or sum(map(len, blocks)), slabs)

    def matrix(self, name: str, rows: Any, square: bool = False) -> None:
        pairs, values = self.numbering.entries(rows, square)
        self.file.rows(f"{name}/indices", pairs)
        self.file.rows(f"{name}/values", values)

    def sensors(self, name: str, sensors: Sensors) -> None:
        self.matrix(name, sensors.internal.columns)
        self.file.small(f"{name}/positions", sensors.positions)
        self.file.record(f"{name}/names", sensors.internal.names)
        if any(sensors.internal.kinds):
            self.file.record(f"{name}/kinds", sensors.internal.kinds)

    def parameters(self, name: str, table: dict[str, np.ndarray]) -> None:
        self.file.record(f"{name}/parameter_names", list(table))
        self.file.small(f"{name}/parameters", np.array(list(table.values()), dtype=float))


class _Input:
    def __init__(self, file: container.Reader, description: dict[str, Any]) -> None:
        self.file = file
        with file.guard():
            element, geometry = (elements.build(description[name]) for name in ("element", "coordinate_element"))
            (self.gdim,) = geometry.reference_value_shape
        points = file.rows("mesh/points", (None, self.gdim))
        cells = file.rows("mesh/cells", (None, geometry.sub_elements[0].dim), below=file.shape("mesh/points")[0])
        with file.guard():
            self.space = fem.functionspace(compat.create_mesh(file.comm, cells, points, geometry), element)
        self.space = complex_space(self.space) if description.get("complex") else self.space
        self.numbering = Numbering(self.space)
        if not self.numbering.matches(file.rows("mesh/probe", (self.numbering.size,))):
            raise FemdaError(
                f"The unknowns in {file.path} do not lie where this DOLFINx puts them, so its fields would be wrong. "
                "The file is corrupt, or the element's layout has changed: train the model anew."
            )

    def _columns(self, name: str) -> Iterator[np.ndarray]:
        for some in _few(self.file.shape(name)[0], self.numbering):
            yield from self.numbering.dofs.get(self.file.rows(name, (None, self.numbering.size), some).T).T

    def vectors(self, name: str) -> Basis:
        basis = Basis(self.space, self.file.shape(name)[0])
        for index, column in enumerate(self._columns(name)):
            basis.array[:, index] = column
        return basis

    def snapshots(self, name: str) -> Snapshots:
        return snapshots_of(Store(self.space, self._columns(name)))

    def matrix(self, name: str, width: int | None) -> Any:
        size = self.numbering.size
        pairs = self.file.rows(f"{name}/indices", (None, 2), below=[size, width or size])
        return self.numbering.rows(
            pairs, self.file.rows(f"{name}/values", self.file.shape(f"{name}/indices")[:1]), width
        )

    def sensors(self, name: str) -> Sensors:
        positions = self.file.small(f"{name}/positions", (None, self.gdim), missing=True)
        kinds = self.file.record(f"{name}/kinds") if f"{name}/kinds" in self.file else None
        names = self.file.record(f"{name}/names")
        sensors = Sensors(self.space, self.matrix(name, len(positions)), positions, names, kinds)
        if f"{name}/recipes" in self.file:
            table = self.file.small(f"{name}/recipes", sensors.internal.recipes().shape, missing=True)
            with_recipes(sensors, table.copy)
        return sensors

    def parameters(self, name: str, count: int) -> dict[str, np.ndarray]:
        names = self.file.record(f"{name}/parameter_names")
        values = self.file.small(f"{name}/parameters", (len(names), count)) if names else np.empty(0)
        return dict(zip(names, values, strict=True))
