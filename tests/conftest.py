from pathlib import Path

import pytest

import femda  # noqa: F401  (before DOLFINx, which the binary wheel needs)

from support import WORLD


@pytest.fixture
def folder(tmp_path):
    """One folder for all ranks."""
    yield Path(WORLD.bcast(str(tmp_path)))
    WORLD.barrier()
