import os

import numpy as np
import pytest

from support import ROOT, launch


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("ranks", "folders", "marks"),
    [
        pytest.param(2, ["algebra", "manifold", "release"], "", id="lower floors on 2"),
        pytest.param(2, [""], " and slow", id="the slow ones on 2", marks=pytest.mark.slow),
        pytest.param(3, [""], " and not slow", id="all others on 3", marks=pytest.mark.slow),
    ],
)
def test_parallel_tests_pass_on_several_ranks(ranks, folders, marks):
    options = [
        "-q",
        "-x",
        "-m",
        f"parallel{marks}",
        "-p",
        "no:cacheprovider",
        *(f"tests/{folder}" for folder in folders),
    ]
    done = launch("-m", "mpi4py", "-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=2400)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


# For MPICH and for Open MPI: no shared memory, and TCP on the loopback address, to which UCX finds no route.
APART = {"MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
APART |= {"FI_TCP_IFACE": "lo", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "lo"}


@pytest.mark.slow
@pytest.mark.ranks
def test_ranks_that_share_only_the_work_folder_give_the_same(tmp_path):
    for name, ranks in (("apart", 2), ("alone", 1)):
        words = "-m", "mpi4py", ROOT / "tests/two_nodes.py", tmp_path / name
        done = launch(*words, ranks=ranks, env=os.environ | (APART if ranks > 1 else {}), timeout=900)
        assert done.returncode == 0, done.stdout + done.stderr
    apart, alone = (dict(np.load(tmp_path / name / "found.npz")) for name in ("apart", "alone"))
    assert apart.pop("connections") > 0 and (tmp_path / "apart/plate/u.pvd").is_file()
    assert all(list((tmp_path / f"node-{rank}").glob("fenics/*.so")) for rank in (0, 1))
    for name, values in apart.items():
        np.testing.assert_allclose(values, alone[name], rtol=1e-5, err_msg=name)


def test_ranks_share_the_cores_blas_threads():
    most = "max(pool['num_threads'] for pool in threadpoolctl.threadpool_info())"
    script = f"import femda, os, threadpoolctl; os.write(1, b'%d ' % {most})"
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    first, second = map(int, launch("-c", script, ranks=2, env=environment).stdout.split())
    assert first + second <= max(2, os.cpu_count())
