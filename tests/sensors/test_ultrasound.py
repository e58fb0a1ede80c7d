import numpy as np
import pytest
from dolfinx import fem, mesh

import femda
from femda.noise import Aliased, Gain

from support import WORLD, errors, interpolated, square

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("fan", [False, True])
def test_gates_read_the_velocity_towards_the_probe_over_their_voxel(fan):
    space = fem.functionspace(mesh.create_unit_cube(WORLD, 3, 3, 3), ("Lagrange", 2, (3,)))
    state = interpolated(space, lambda x: np.array([x[1], (x[2] - 0.5) ** 2, 9 + 0 * x[0]]))
    angles = np.array([-0.1, 0.0, 0.2]) if fan else np.full(3, 0.2)
    beams = np.column_stack([np.sin(angles), -np.cos(angles), 0 * angles])
    origins = np.array([(0.5 if fan else x, 1.5, 0.5) for x in (0.2, 0.4, 0.6)])
    depths = np.array([0.2, 0.8, 1.2])
    sensors, mask = femda.sensors.doppler(space, origins, beams, depths, (0.1, 0.05, 0.6))
    assert mask.tolist() == [[False, True, True]] * 3
    image = -beams[:, :1] * (1.5 + beams[:, 1:2] * depths) - beams[:, 1:2] * 0.6**2 / 12
    np.testing.assert_allclose(sensors(state), image[mask], atol=1e-12)


@pytest.mark.parametrize("excess", [1.5, 3.0])
def test_aliased_flow_is_unwrapped(excess):
    space, rng = square(12, ("Lagrange", 2, (2,))), np.random.default_rng(0)

    def flows(count):
        for peak, power, lean in rng.uniform([0.5, 1.5, -0.3], [1.0, 4, 0.3], (count, 3)):
            yield interpolated(
                space,
                lambda x, a=peak, k=power, b=lean: np.outer(
                    [1, 0], a * (1 - abs(2 * x[1] - 1) ** k) * (1 + b * (2 * x[1] - 1))
                ),
            )

    background, truths = femda.pod(femda.Snapshots(flows(64)), femda.l2(space), n=6), femda.Snapshots(flows(24))
    sensors, _ = femda.sensors.doppler(
        space, [(x, 1.2) for x in (0.0, 0.2)], (0.5, -1), np.arange(0.25, 1.3, 0.05), 0.05
    )
    observation, ideal, gain = (
        femda.ObservationSpace(sensors, femda.h1(space, 0.1)),
        sensors(truths),
        Gain(0.1, sigma=0.01),
    )
    plain = errors(femda.BPBDW(background, observation, gain)(gain.sample(ideal, seed=1)), truths)
    aliased = Aliased(np.abs(gain.expected(ideal)).max() / excess, gain)
    readings = aliased.sample(ideal, seed=1)
    assert errors(femda.BPBDW(background, observation, gain)(readings), truths).max() > 0.3
    np.testing.assert_allclose(
        errors(femda.BPBDW(background, observation, aliased)(readings), truths), plain, rtol=1e-6
    )
