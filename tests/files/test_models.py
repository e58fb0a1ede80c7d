import json
from pathlib import Path

import h5py
import numpy as np
import pytest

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
