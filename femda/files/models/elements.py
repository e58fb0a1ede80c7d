"""Finite elements as plain data."""

from typing import Any

import basix
import basix.ufl

from ...runtime.errors import FemdaError

_FAMILIES = ("P", "DPC", "CR", "iso", "bubble")  # their unknowns do not depend on how edges and faces are oriented


def describe(element: Any) -> dict[str, Any]:
    if element.is_mixed:
        return {"mixed": [describe(part) for part in element.sub_elements]}
    scalar = element.sub_elements[0] if element.sub_elements else element
    family = getattr(getattr(scalar, "element_family", None), "name", None)
    if family not in _FAMILIES or element.is_symmetric or not scalar.basix_element.dof_transformations_are_permutations:
        raise FemdaError(
            f"A model file cannot hold the element {element}. "
            "Interpolate the states into Lagrange elements, continuous or not, which may be vector-valued or mixed."
        )
    return {
        "family": family,
        "cell": scalar.cell_type.name,
        "degree": scalar.degree,
        "discontinuous": scalar.discontinuous,
        "lagrange_variant": scalar.lagrange_variant.name,
        "dpc_variant": scalar.dpc_variant.name,
        "shape": list(element.reference_value_shape),
    }


def build(record: dict[str, Any]) -> Any:
    if "mixed" in record:
        return basix.ufl.mixed_element([build(part) for part in record["mixed"]])
    return basix.ufl.element(
        getattr(basix.ElementFamily, record["family"]),
        getattr(basix.CellType, record["cell"]),
        record["degree"],
        lagrange_variant=getattr(basix.LagrangeVariant, record["lagrange_variant"]),
        dpc_variant=getattr(basix.DPCVariant, record["dpc_variant"]),
        discontinuous=record["discontinuous"],
        shape=tuple(record["shape"]) or None,
    )
