"""The PDE's responses and their loads, in the model file. All calls are collective."""

from collections.abc import Callable, Iterable

import numpy as np

from ...algebra import spaces
from ...algebra.basis import Basis
from ...algebra.by_component import ByComponent
from ...algebra.numbering import Numbering
from ...manifold.responses import Load, Responses
from .container import Reader, Writer


def write(
    file: Writer, numbering: Numbering, responses: Responses, vectors: Callable[[str, Iterable[Basis]], None]
) -> None:
    file.record("responses/loads", [{"name": own.name, "unit": own.unit, "part": own.part} for own in responses.loads])
    vectors("responses/states", [responses.states])
    file.small("responses/grams", responses.grams)
    for index, load in enumerate(responses.loads):
        vectors(f"responses/{index}/functions", [load.functions.functions])
        file.rows(f"responses/{index}/masks", numbering.dofs.put(load.functions.masks.T.astype(np.uint8)))
        for name in ("roughness", "centres", "values"):
            file.small(f"responses/{index}/{name}", getattr(load, name))


def read(file: Reader, numbering: Numbering, vectors: Callable[[str], Basis]) -> Responses:
    space, loads, record = numbering.space, [], file.record("responses/loads")
    with file.guard():
        parts = range(len(spaces.parts(space)))
        labels = [(str(own["name"]), str(own["unit"]), parts[own["part"]]) for own in record]
    for index, label in enumerate(labels):
        functions = vectors(f"responses/{index}/functions")
        masks = numbering.dofs.get(file.rows(f"responses/{index}/masks", (numbering.size, None))).T.astype(bool)
        ends = {"roughness": (), "centres": (space.mesh.geometry.dim,), "values": (len(functions),)}
        arrays = (
            file.small(f"responses/{index}/{name}", (len(masks), len(functions), *end)) for name, end in ends.items()
        )
        loads.append(Load(*label, ByComponent(functions, masks), *arrays))
    states, count = vectors("responses/states"), sum(len(load.functions) for load in loads)
    with file.guard():
        if len(states) != count or not count:
            raise ValueError("the responses do not suit their loads")
    return Responses(loads, states, file.small("responses/grams", (len(parts), count, count)))
