import numpy as np
import pytest
from small_models import channels_at

from femda.inference.interpolation import interpolation_weights
from femda.inference.noise.structure import Structure


@pytest.mark.parametrize("span", [[[1, 0], [0, 1]], [[1, 2]]])
def test_interpolation_is_exact_for_a_plane_also_along_a_line_of_repeated_sensors(span):
    rng, dim = np.random.default_rng(0), len(span)
    corners = np.array(list(np.ndindex(*[2] * dim)), dtype=float)
    known, wanted = np.vstack([corners, corners, rng.random((9, dim))]) @ span, rng.random((5, dim)) @ span
    weights = interpolation_weights(channels_at(known, rng), channels_at(np.vstack([wanted, 9 * known[-10]]), rng))
    np.testing.assert_allclose(weights @ (known @ [2, -3] + 1), np.vstack([wanted, known[-10]]) @ [2, -3] + 1)


def test_structure_tells_a_wave_from_noise():
    rng = np.random.default_rng(0)
    channels = channels_at(rng.random((200, 2)), rng)
    for wave in (0, 2):
        structure = Structure(channels)
        structure.add(rng.standard_normal((1, 200)) + wave * np.sin(9 * channels.places[:, 0]))
        assert structure.stands_out(least_size=0.3) == bool(wave)
