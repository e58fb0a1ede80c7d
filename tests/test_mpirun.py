import pytest

from support import ROOT, launch


@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass_on_several_ranks(ranks, tmp_path):
    options = ["-q", "-x", "-m", "parallel", "-p", "no:cacheprovider"]
    done = launch("-m", "mpi4py", "-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
