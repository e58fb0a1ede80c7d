import numpy as np
import pytest
import scipy.sparse

from femda.runtime import tall
from femda.runtime.tall import TallMatrix

from support import WORLD

pytestmark = pytest.mark.parallel


@pytest.fixture(params=["even", "all on the last rank", "whole"])
def matrices(request, monkeypatch):
    """It has a column twice, and takes several blocks."""
    monkeypatch.setattr(tall, "_ROWS", 20)
    whole = np.random.default_rng(0).standard_normal((403, 6)) * np.logspace(0, -8, 6)
    whole[:, 3] = whole[:, 1]
    if request.param == "whole":
        return whole, TallMatrix(whole.copy(order="F"))
    own = np.array_split(whole, WORLD.size)[WORLD.rank]
    own = own if request.param == "even" else whole[: len(whole) * (WORLD.rank == WORLD.size - 1)]
    return whole, TallMatrix(own.copy(order="F"), WORLD)


def test_products_are_those_of_the_whole_matrix(matrices):
    whole, spread = matrices
    chance, rows = np.random.default_rng(1), np.array([402, 0, 17, 17, 200])
    small, columns, present = chance.random((6, 2)), chance.random((403, 3)), np.arange(403) % 5 > 1
    weights = scipy.sparse.random(403, 403, 0.02, "csr", random_state=0)
    for found, expected in [
        (spread @ small, whole @ small),
        (spread.project(columns), whole.T @ columns),
        (spread[rows], whole[rows]),
        (spread.combined(weights[:9]), weights[:9] @ whole),
        (spread.gram(weights), (weights @ whole).T @ (weights @ whole)),
        (spread.gram(weights.toarray()), (weights @ whole).T @ (weights @ whole)),
        (spread.subset(present, small) @ np.eye(2), whole[present] @ small),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_factors_are_orthonormal_and_triangular(matrices):
    whole, spread = matrices
    triangle = spread.orthonormalize()
    np.testing.assert_allclose(spread.project(spread @ np.eye(6)), np.eye(6), atol=1e-14)
    np.testing.assert_allclose((spread @ triangle - whole) / np.abs(whole).max(axis=0), 0, atol=1e-13)
    assert not np.tril(triangle, -1).any()
