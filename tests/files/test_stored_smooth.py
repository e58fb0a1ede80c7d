"""The smooth functions in the model file. All readings are simulated."""

import h5py
import numpy as np
import pytest

import femda
from femda.algebra import smooth
from femda.estimators import model_error

from support import ROOT, WORLD, bump, grid, interpolated, square

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::femda.FemdaWarning")]


def never(*_):
    raise AssertionError("the smooth functions were made again")


@pytest.mark.parametrize("from_hats", [False, True])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_loaded_model_makes_none_and_estimates_the_same(shape, from_hats, folder, monkeypatch):
    monkeypatch.setattr(model_error, "_SMALL", 0)
    monkeypatch.setattr(smooth, "_LARGE", 0 if from_hats else 10**9)
    space, rng = square(64 if from_hats else 8, ("Lagrange", 1, shape)), np.random.default_rng(0)

    def state(centre, width=0.3):
        return interpolated(space, lambda x: np.array([bump(centre, width)(x), x[0] * centre[1]])[: 1 + len(shape)])

    model, direction = femda.train(femda.Snapshots(map(state, rng.random((20, 2)))), modes=4), 0 if shape else None
    readings = femda.sensors.points(space, grid(5), direction)(state((0.4, 0.6), 0.05))

    def moments(own):
        sensors, probes = (femda.sensors.points(own.space, grid(count), direction) for count in (5, 4))
        estimate = own.estimator(sensors)(readings)
        return estimate.predict(probes), estimate.predict_std(probes), probes(estimate.field())

    femda.save(model, path := folder / "model.h5")
    monkeypatch.setattr(smooth.SmoothBasis, "of", never)
    np.testing.assert_allclose(moments(femda.load(path)), moments(model), rtol=1e-6, atol=1e-9)
    with h5py.File(path) as file:
        assert ("smooth/mixes" in file) == from_hats


def test_stored_ones_still_open(folder, monkeypatch):
    """Never write this file anew once it is released. It holds straight lines on the unit interval."""
    monkeypatch.setattr(smooth.SmoothBasis, "of", never)
    model = femda.load(stored := ROOT / "tests/files/fixtures/format-3-smooth.h5")
    x = np.linspace(0, 1, 17)
    estimate = model.estimator(femda.sensors.points(model.space, x), sigma=1e-4)(1 + x + 0.1 * np.sin(5 * x))
    assert estimate.predict(femda.sensors.points(model.space, [0.3])) == pytest.approx(
        1.3 + 0.1 * np.sin(1.5), abs=2e-3
    )
    if WORLD.rank == 0:
        (folder / "spoilt.h5").write_bytes(stored.read_bytes())
        with h5py.File(folder / "spoilt.h5", "r+") as file:
            del file["smooth/eigenvalues"]
            file["smooth/eigenvalues"] = np.frombuffer(b"[[1, -2]]", np.uint8)
    WORLD.barrier()
    with pytest.raises(femda.FemdaError, match=r"spoilt\.h5 is truncated or corrupt"):
        femda.load(folder / "spoilt.h5")
