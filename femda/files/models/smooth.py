"""The smooth functions of the model error, in the model file. All calls are collective."""

from collections.abc import Callable, Iterable

import numpy as np

from ...algebra.basis import Basis
from ...algebra.numbering import Numbering
from ...algebra.smooth import SmoothBasis
from .container import Reader, Writer


def write(
    file: Writer, numbering: Numbering, basis: SmoothBasis, vectors: Callable[[str, Iterable[Basis]], None]
) -> None:
    vectors("smooth/functions", [basis.functions])
    file.rows("smooth/masks", numbering.dofs.put(basis.masks.T.astype(np.uint8)))
    file.record("smooth/eigenvalues", [own.tolist() for own in basis.eigenvalues])
    if basis.mixes:
        file.small("smooth/mixes", basis.mixes)


def read(file: Reader, numbering: Numbering, vectors: Callable[[str], Basis]) -> SmoothBasis:
    masks = numbering.dofs.get(file.rows("smooth/masks", (numbering.size, None))).T.astype(bool)
    basis, record = SmoothBasis(vectors("smooth/functions"), masks), file.record("smooth/eigenvalues")
    with file.guard():
        basis.eigenvalues = [np.array(own, dtype=float).reshape(len(own)) for own in record]
        if len(record) != len(masks) or not all(len(mu) <= basis.count and (mu > 0).all() for mu in basis.eigenvalues):
            raise ValueError("the smooth functions do not suit their eigenvalues")
    if "smooth/mixes" in file:
        basis.mixes = list(file.small("smooth/mixes", (len(masks), basis.count, basis.count)))
    return basis
