import os
import time
from pathlib import Path

import pytest

import femda  # noqa: F401  (before DOLFINx, which the binary wheel needs)

from support import WORLD


@pytest.fixture
def folder(tmp_path):
    """One folder for all ranks."""
    yield Path(WORLD.bcast(str(tmp_path)))
    WORLD.barrier()


def pytest_runtest_logreport(report):
    """A rank that has failed alone would leave the others waiting."""
    if report.failed and WORLD.size > 1:
        os.write(2, f"\nrank {WORLD.rank} failed {report.nodeid}\n{report.longreprtext}\n".encode())
        time.sleep(1)
        WORLD.Abort(1)
