import numpy as np
import pytest
from femda.problems.wake import DIAMETER, VISCOSITY, Wake
from series import BOREHOLES, beam, borehole, wake

import femda

from support import DATA, WORLD, launch, needs_data

pytestmark = pytest.mark.slow

TRAIN = """
import femda, sys
from femda.problems.ice import Ice
from mpi4py import MPI
model = femda.train(Ice(MPI.COMM_WORLD), output=sys.argv[1])
print(len(model.background.coefficients), open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@needs_data
@pytest.mark.study
def test_76800_states_train_within_a_gigabyte_and_follow_a_measured_borehole(tmp_path):
    states, kilobytes = map(int, launch("-c", TRAIN, tmp_path / "ice.h5", timeout=900).stdout.split())
    assert states == 76_800 and kilobytes < 1e6
    model = femda.load(tmp_path / "ice.h5")
    for depths, bound in zip(BOREHOLES, (0.40, 0.21, 0.12), strict=True):
        found = borehole(DATA / "glacier_ice", model, depths)
        assert max(found["filter"][0], found["smoother"][0]) < bound and found["smoother"][0] < found["alone"][0]
        assert found["filter"][1] > 0.8


@needs_data
def test_a_measured_beam_rings_rightly_between_its_ends():
    found = beam(DATA / "beam")
    assert max(found["filter"][0], found["smoother"][0]) < 0.4 < 1 < found["alone"][0]


@pytest.mark.study
def test_three_probes_follow_the_wake():
    problem = Wake(WORLD)
    model, truths = femda.train(problem), femda.sample(problem, 2, seed=1)
    found = wake(model, truths)
    assert found["filter"][0] < found["alone"][0] / 2 and 0.88 < found["filter"][1] <= 0.99

    # Schäfer and Turek give a Strouhal number of 0.295 to 0.305 at a Reynolds number of 100.
    lift = np.array([model.quantities(state)[1] for state in problem.solve(100.0)])
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    times = problem.time_step * (rising + lift[rising] / (lift[rising] - lift[rising + 1]))
    assert DIAMETER**2 / (100 * VISCOSITY) / np.diff(times).mean() == pytest.approx(0.3, rel=0.05)
