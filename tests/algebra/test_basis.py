import numpy as np
import pytest

from femda.algebra import spaces
from femda.algebra.basis import Basis

from support import square

pytestmark = pytest.mark.parallel


def test_the_rows_outlive_their_basis():
    space = square()
    rows = np.ones((spaces.sizes(space)[0], 3))
    view = Basis.of(space, rows).array[:, 1:]
    others = [Basis.of(space, 2 * rows) for _ in range(8)]  # they would take its memory, if it were free
    assert (view == 1).all() and not any(np.shares_memory(view, other.array) for other in others)
