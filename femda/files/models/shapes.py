"""The model file's group `shapes`. All calls are collective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...algebra.numbering import Numbering
from ...derived.formulas import Declared
from ...estimators.families import Family, Varying
from ...runtime.exchange import Exchange, slabs
from .container import Reader, Writer


def write(file: Writer, numbering: Numbering, family: Family, declared: Declared, matrix: Callable[..., None]) -> None:
    """The motion has a row for each row of `mesh/points`."""
    forms = family.forms.modes.shape[1] // family.forms.coefficients.shape[1] if family.forms else 0
    file.record(
        "shapes/description", {"parameters": list(family.shapes), "weights": list(family.weights), "forms": forms}
    )
    file.small("shapes/parameters", np.array(list(family.shapes.values()), dtype=float))
    owned = numbering.space.mesh.geometry.index_map().size_local
    file.rows("shapes/motion/modes", _flat(family.motion.modes[:owned]))
    _write_factors(file, "shapes/motion", family.motion)
    if family.forms:
        matrix("shapes/forms", family.forms.modes)
        _write_factors(file, "shapes/forms", family.forms)
    for index, (name, varying) in enumerate(family.weights.items()):
        file.rows(f"shapes/{index}/modes", declared.linear[name].sites.lasting(numbering).put(_flat(varying.modes)))
        _write_factors(file, f"shapes/{index}", varying)


def _flat(modes: np.ndarray) -> np.ndarray:
    return modes.reshape(len(modes), modes.shape[1] * modes.shape[2])


def _write_factors(file: Writer, group: str, varying: Varying) -> None:
    file.small(f"{group}/coefficients", varying.coefficients)
    file.record(f"{group}/degree", varying.degree)


def read(
    file: Reader, numbering: Numbering, declared: Declared, numbers: list[int], matrix: Callable[..., Any]
) -> Family:
    """`numbers` are those of the forms that the model's sensors refer to."""
    record = file.record("shapes/description")
    with file.guard():
        names, fields = (
            list(map(str, record["parameters"])),
            {name: declared.linear[name] for name in record["weights"]},
        )
        if not set(numbers) <= set(range(forms := int(record["forms"]))):
            raise ValueError("a sensor refers to a form that is not there")
    table = file.small("shapes/parameters", (len(names), None)) if names else np.empty(0)

    def varying(group: str, modes: Callable[[int], Any]) -> Varying:
        coefficients = file.small(f"{group}/coefficients", (table.shape[1] if names else None, None))
        degree = file.record(f"{group}/degree")
        with file.guard():
            if degree not in range(11) or not coefficients.size:
                raise ValueError(f"{group} has an impossible degree, or no shapes")
        return Varying(modes(coefficients.shape[1]), coefficients, degree)

    def dense(group: str, exchange: Exchange, length: int, width: int) -> Varying:
        return varying(
            group,
            lambda rank: exchange.get(file.rows(f"{group}/modes", (length, width * rank))).reshape(-1, width, rank),
        )

    geometry, count = numbering.space.mesh.geometry, file.shape("mesh/points")[0]
    nodes = Exchange(numbering.comm, np.array(geometry.input_global_indices, np.int64), slabs(numbering.comm, count))
    weights = {}
    for index, (name, field) in enumerate(fields.items()):
        lasting = field.sites.lasting(numbering)
        weights[name] = dense(f"shapes/{index}", lasting, lasting.length, len(field.terms))
    return Family(
        dict(zip(names, table, strict=True)),
        dense("shapes/motion", nodes, count, geometry.dim),
        varying("shapes/forms", lambda rank: matrix("shapes/forms", forms * rank)) if forms else None,
        weights,
    )
