import gc
import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import femda

from support import WORLD, bumps, grid, launch, square, write


def test_a_model_from_two_ranks_gives_the_same_field_on_one_and_three(tmp_path):
    def answers(action, ranks):
        done = launch("-m", "mpi4py", Path(__file__).with_name("portable_models.py"), action, tmp_path, ranks=ranks)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    expected = answers("save", 2)
    assert len(expected) == 7
    for ranks in (1, 3):
        for name, values in answers("load", ranks).items():
            np.testing.assert_allclose(values, expected[name], rtol=1e-9, atol=1e-9, err_msg=name)


@pytest.fixture
def model():
    space = square(6)
    background = femda.pod(femda.Snapshots(bumps(space, 9, seed=0), {"k": range(9)}), femda.l2(space), n=4)
    sensors = femda.sensors.points(space, grid(3), names=list("abcdefghi"))
    return femda.Model(background, femda.h1(space, 0.1), sensors, sigma=0.1, fields={"θ": "°C"}, length_unit="mm")


@pytest.mark.parallel
def test_all_that_is_saved_comes_back(model, folder):
    femda.save(model, folder / "first.h5")
    femda.save(femda.load(folder / "first.h5"), folder / "second.h5")
    loaded = femda.load(folder / "second.h5")
    assert (loaded.fields, loaded.length_unit, loaded.sensors.names) == ({"θ": "°C"}, "mm", list("abcdefghi"))
    assert loaded.background.parameters["k"].tolist() == list(range(9))
    readings = np.linspace(0.2, 0.9, 9)
    np.testing.assert_allclose(loaded.estimator()(readings).coefficients, model.estimator()(readings).coefficients)


@pytest.mark.parallel
def test_a_failed_write_leaves_the_earlier_file_whole(model, folder, monkeypatch):
    femda.save(model, folder / "model.h5")
    before, writes, real = (folder / "model.h5").read_bytes(), iter(range(99)), h5py.Dataset.__setitem__

    def filling_up(*arguments):
        if next(writes) > 4:
            raise OSError(28, "full")
        real(*arguments)

    monkeypatch.setattr(h5py.Dataset, "__setitem__", filling_up)
    with pytest.raises(femda.FemdaError, match=r"model\.h5: No space left"):
        femda.save(model, folder / "model.h5")
    WORLD.barrier()
    assert [path.name for path in folder.iterdir()] == ["model.h5"]
    assert (folder / "model.h5").read_bytes() == before


@pytest.mark.parallel
def test_files_that_are_no_model_are_refused_by_name(model, folder):
    femda.save(model, folder / "newer.h5")
    whole = (folder / "newer.h5").read_bytes()
    write(folder / "truncated.h5", whole[: len(whole) // 2])
    write(folder / "text.h5", "x,y\n")
    if WORLD.rank == 0:
        h5py.File(folder / "foreign.h5", "w").close()
        with h5py.File(folder / "newer.h5", "r+") as file:
            file.attrs["format_version"] = 99
    WORLD.barrier()
    messages = {
        "truncated": "truncated",
        "text": "not an HDF5",
        "foreign": "not a femda",
        "newer": "Upgrade",
        "absent": "not exist",
    }
    for name, message in messages.items():
        with pytest.raises(femda.FemdaError, match=rf"{name}\.h5 .*{message}"):
            femda.load(folder / f"{name}.h5")


@pytest.mark.parallel
def test_format_1_still_opens():
    """Never write this file anew. It holds u = a (y², 0), p = b x on Taylor–Hood elements, with steps in p as atoms."""
    model = femda.load(Path(__file__).parent / "fixtures/format-1.h5")
    assert (model.fields, model.length_unit, model.quantity_units) == (
        {"velocity": "m/s", "pressure": "Pa"},
        "m",
        ["Pa"],
    )
    assert (model.bounded, model.sigma, list(model.boundaries), model.methods[-1]) == (True, 0.01, ["left"], "spbdw")
    x, y = model.sensors.positions.T
    ideal = np.where(np.arange(12) < 6, 1.5 * y**2, 2.5 * x + 0.7 * np.clip(4 * x - 1, 0, 1))
    estimate = model.estimator(regularization=1.0)(model.noise.expected(ideal))
    assert estimate.predict(femda.sensors.points(model.space, [[0.9, 0.5]], part=0)) == pytest.approx(
        [0.375, 0], abs=1e-9
    )
    assert estimate.predict(model.quantities) == pytest.approx(2.5 / 2 + 0.7 * 0.625)
    assert estimate.jumps()[0].parameters == {"position": 0.5}
    assert model.noise.expected(np.full(12, 2.0)) == pytest.approx(1.1 * 2 + 0.05 - 4)


@settings(max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_damaged_byte_is_refused_or_does_no_harm(tmp_path, where, flip):
    original = Path(__file__).parent / "fixtures/format-1.h5"
    damaged = bytearray(original.read_bytes())
    damaged[int(where * len(damaged))] ^= flip
    try:
        model = femda.load(write(tmp_path / "damaged.h5", bytes(damaged)))
    except femda.FemdaError as error:
        assert "damaged.h5" in str(error)
    else:
        found, expected = (
            m.estimator()(np.linspace(0.1, 1.9, 12)).field().x.array.copy() for m in (model, femda.load(original))
        )
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parallel
@pytest.mark.slow
def test_long_loops_hold_steady(model, folder):
    """A leak of communicators would end the loop; FEMDA_LOOPS=3000 runs it at length."""
    femda.save(model, folder / "model.h5")
    loops = int(os.environ.get("FEMDA_LOOPS", "200" if WORLD.size < 3 else "20"))

    def estimating():
        sensors = femda.sensors.points(model.space, grid(3))
        observation = femda.ObservationSpace(sensors, femda.h1(model.space, 0.1))
        femda.PBDW(model.background, observation)(
            sensors(model.background[0]) * model.background.coefficients[0, 0]
        ).field()

    def resident_after(work, count):
        for _ in range(count):
            work()
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    for work in (estimating, lambda: femda.load(folder / "model.h5")):
        warm = resident_after(work, loops // 4)
        growth = resident_after(work, loops) - warm
        print(f"{loops} loops: {growth / 1e6:+.1f} MB")
        assert growth < 8e6
