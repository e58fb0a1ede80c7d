"""The model file's group `derived`. All calls are collective."""

from typing import Any

import numpy as np

from ...algebra import spaces
from ...algebra.basis import Basis
from ...algebra.numbering import Numbering
from ...derived.formulas import Declared
from ...derived.linear import Dependence, Linear, Rests
from ...derived.sites import Sites
from ...sensors.cells import Cells
from .container import Reader, Writer


def write(file: Writer, numbering: Numbering, declared: Declared) -> None:
    fields = [
        {"name": name, "unit": field.unit, "shape": field.shape, "degree": field.sites.degree}
        for name, field in declared.linear.items()
    ]
    plain = {name: getattr(declared, name) for name in ("parts", "formulas", "peaks")}
    file.record("derived/description", {"linear": fields, "regions": list(declared.regions), **plain})
    file.stack("derived/regions", len(declared.regions), map(numbering.cells.put, declared.regions.values()))
    if declared.quantities:
        file.small("derived/quantities/snapshots", declared.quantities.snapshots)
        file.small("derived/quantities/coefficients", declared.quantities.coefficients)
    for index, field in enumerate(declared.linear.values()):
        group, sites = f"derived/{index}", field.sites
        lasting = sites.lasting(numbering)
        if sites.boundary is not None:
            file.rows(f"{group}/boundary", numbering.cells.put(sites.boundary))
        file.small(f"{group}/terms", field.terms)
        if field.weights.ndim == 1:
            file.small(f"{group}/weights", field.weights)
        else:
            file.rows(f"{group}/weights", lasting.put(field.weights))
        if field.dependence:
            modes = field.dependence.modes
            columns = (lasting.put(column.reshape(len(sites), field.width)) for column in modes.array.T)
            file.stack(f"{group}/modes", len(modes), columns)
            file.small(f"{group}/snapshots", field.dependence.snapshots)
            file.small(f"{group}/coefficients", field.dependence.coefficients)


def read(file: Reader, numbering: Numbering, snapshots: int) -> Declared:
    record, cells = file.record("derived/description"), numbering.cells
    with file.guard():
        formulas, peaks = (
            {name: (str(a), str(b)) for name, (a, b) in record[key].items()} for key in ("formulas", "peaks")
        )
        parts, regions, fields = list(map(str, record["parts"])), list(record["regions"]), list(record["linear"])
        names = [str(field["name"]) for field in fields]
    marks = [cells.get(file.rows("derived/regions", (len(regions), cells.length), i)) for i in range(len(regions))]
    linear = [_linear(file, numbering, f"derived/{i}", field, snapshots) for i, field in enumerate(fields)]
    rests = None
    if "derived/quantities" in file:
        rows = file.small("derived/quantities/snapshots", (None,), below=snapshots)
        rests = Rests(rows, file.small("derived/quantities/coefficients", (len(rows), None)))
    return Declared(
        parts, dict(zip(names, linear, strict=True)), formulas, peaks, dict(zip(regions, marks, strict=True)), rests
    )


def _linear(file: Reader, numbering: Numbering, group: str, record: dict[str, Any], snapshots: int) -> Linear:
    geometry, cells, boundary = Cells(numbering.space), numbering.cells, None
    if f"{group}/boundary" in file:
        boundary = cells.get(file.rows(f"{group}/boundary", (cells.length,)))
    with file.guard():
        degree, shape, unit = int(record["degree"]), tuple(map(int, record["shape"])), str(record["unit"])
        if not 0 <= degree <= geometry.degree or not 0 < (width := int(np.prod(shape, dtype=int))) <= 10**4:
            raise ValueError(f"{group} has an impossible degree or shape")
    sites = Sites(geometry, degree, boundary)
    lasting, jets = sites.lasting(numbering), 1 + spaces.value_size(geometry.space) * (1 + geometry.gdim)
    terms = file.small(f"{group}/terms", (None, 2), below=[width, jets])
    if len(file.shape(f"{group}/weights")) == 1:
        weights = file.small(f"{group}/weights", (len(terms),))
    else:
        weights = lasting.get(file.rows(f"{group}/weights", (lasting.length, len(terms))))
    field = Linear(sites, shape, terms, weights, unit)
    if f"{group}/modes" in file:
        modes = Basis(field.space, file.shape(f"{group}/modes")[0])
        for index, column in enumerate(modes.array.T):
            column[:] = lasting.get(file.rows(f"{group}/modes", (None, lasting.length, width), index)).ravel()
        rows = file.small(f"{group}/snapshots", (None,), below=snapshots)
        field.dependence = Dependence(rows, file.small(f"{group}/coefficients", (len(rows), len(modes))), modes)
    return field
