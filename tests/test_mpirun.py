import os

import pytest

from support import ROOT, launch


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("ranks", "folders"),
    [
        pytest.param(2, ["algebra", "manifold", "release"], id="lower floors on 2"),
        pytest.param(2, [""], id="all on 2", marks=pytest.mark.slow),
        pytest.param(3, [""], id="all on 3", marks=pytest.mark.slow),
    ],
)
def test_parallel_tests_pass_on_several_ranks(ranks, folders):
    options = ["-q", "-x", "-m", "parallel", "-p", "no:cacheprovider", *(f"tests/{folder}" for folder in folders)]
    done = launch("-m", "mpi4py", "-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=2400)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


def test_ranks_share_the_cores_blas_threads():
    most = "max(pool['num_threads'] for pool in threadpoolctl.threadpool_info())"
    script = f"import femda, os, threadpoolctl; os.write(1, b'%d ' % {most})"
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    first, second = map(int, launch("-c", script, ranks=2, env=environment).stdout.split())
    assert first + second <= max(2, os.cpu_count())
