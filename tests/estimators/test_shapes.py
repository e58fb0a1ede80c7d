from pathlib import Path

import numpy as np
import pytest
from stenosis import study

import femda

# isort: split
import ufl
from stretched import Stretched, heat, readings

from support import WORLD, command, refusal, write_table

SHAPE = {"height": 0.8, "lean": 0.2}


@pytest.fixture(scope="module")
def family():
    return femda.train(Stretched(WORLD))


def check_closed_form(family):
    model = family.shaped(**SHAPE)
    assert model.sensors.names == list("ABCEF") and not model.shapes  # D lies above the top edge
    estimate = model.estimator()(readings(model.sensors.positions), given={"k": 2.0})
    nodes = model.space.tabulate_dof_coordinates()[:, :2]
    assert (nodes[:, 1] <= 0.8 + 0.2 * nodes[:, 0] + 1e-9).all()
    assert estimate.field().x.array == pytest.approx(readings(nodes), abs=3e-3)
    assert estimate.predict(model.quantities) == pytest.approx([heat(**SHAPE), readings((0.9, 0.2))], abs=2e-3)
    peak, slope = estimate.peak("hottest"), readings((-0.2, 1)) / np.hypot(0.2, 1)
    assert peak.value == pytest.approx(1.9, abs=3e-3) and peak.position == pytest.approx([1, 1])
    assert estimate.derived("slope").x.array == pytest.approx(slope, abs=3e-3)
    misses = estimate.derived("outflow").x.array + 2 * slope
    assert (np.abs(misses) < np.minimum(3 * estimate.derived_std("outflow").x.array, 0.05)).all()
    return estimate.predict(model.quantities)


@pytest.mark.parallel
def test_a_shape_has_its_own_geometry_also_after_saving(family, folder):
    femda.save(family, folder / "first.h5")
    femda.save(femda.load(folder / "first.h5"), folder / "second.h5")
    loaded = femda.load(folder / "second.h5")
    assert loaded.shapes == family.shapes == {"height": (0.6, 1.4), "lean": (-0.3, 0.3)}
    assert check_closed_form(loaded) == pytest.approx(check_closed_form(family), rel=1e-7)


@pytest.mark.parallel
def test_format_2_opens_and_gives_the_same_on_any_ranks():
    """Never write this file anew. It holds `Stretched`, trained on two ranks."""
    found = check_closed_form(femda.load(Path(__file__).parents[1] / "files/fixtures/format-2.h5"))
    assert found == pytest.approx(check_closed_form(femda.train(Stretched(WORLD))), rel=1e-6)


@pytest.mark.parallel
def test_an_estimator_takes_the_shape_as_given(family):
    values = readings(family.sensors.positions)
    with pytest.warns(femda.FemdaWarning, match="1 sensor.*outside the shape.*'D'"):
        estimate = family.estimator()(values, given=SHAPE)
    assert estimate.predict(family.quantities[0]) == pytest.approx(heat(**SHAPE), abs=2e-3)
    assert estimate.predict(femda.sensors.points(family.space, [(0.1, 0.7)])) == pytest.approx(0.43, abs=3e-3)
    with pytest.raises(femda.OutsideMeshError):
        estimate.predict(family.sensors)
    with pytest.raises(femda.FemdaError, match=r"cannot move.*model\.shaped"):
        estimate.predict(femda.sensors.forms(family.space, ufl.TestFunction(family.space) * ufl.ds))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "shape is set by height, lean"),
        ({"height": 0.8}, "given are: height"),
        ({"height": 1.5, "lean": 0}, "height = 1.5 lies outside the trained range, 0.6 to 1.4"),
        ({"height": (0.8, 0.1), "lean": 0}, "one number for all frames"),
    ],
)
def test_a_shape_that_is_missing_or_untrained_is_named(family, given, message):
    with pytest.raises(femda.FemdaError, match=message):
        family.estimator()(np.ones(6), given=given)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_fold_is_named_before_any_solve(cell):
    class Folding(Stretched):
        parameters = {**Stretched.parameters, "lean": (-0.7, 0.3)}
        solve = None

    problem = Folding(WORLD, cell)
    before = problem.space.mesh.geometry.x.copy()
    with pytest.raises(femda.FemdaError, match=r"shape height=0\.6.*lean=-0\.[67].* folds \d+ cell.*at \(0\.[89]"):
        femda.train(problem)
    assert np.array_equal(problem.space.mesh.geometry.x, before)


def test_forms_that_cannot_follow_the_mesh_are_refused():
    problem = Stretched(WORLD)
    problem.sensors = femda.sensors.forms(problem.space, ufl.TestFunction(problem.space) * ufl.dx)
    with pytest.raises(femda.FemdaError, match="assembled once"):
        femda.train(problem)


def test_the_command_takes_the_shape_from_an_option_or_the_table(family, folder):
    femda.save(family, folder / "model.h5")
    x, y = np.array([(0.1, 0.1), (0.9, 0.1), (0.5, 0.5), (0.9, 1.3)]).T  # the last lies outside the mesh at rest
    columns, words = {"x": x, "y": y, "T": 1.5 * x + 0.4 * y}, ("estimate", folder / "model.h5", "-o", folder / "out")
    plain, shaped = (
        write_table(folder / f"{len(more)}.csv", **columns, **more)
        for more in ({}, {"height [mm]": [1200] * 4, "lean": [0.2] * 4})
    )
    for found in (command(*words, plain, "--given", "height=1.2,lean=0.2"), command(*words, shaped, "--no-report")):
        assert found["shape"] == {"height": 1.2, "lean": 0.2}
        assert found["quantities"]["heat"]["value"] == pytest.approx(heat(1.2, 0.2), abs=5e-3)
    assert "--given height=1,lean=0" in refusal(*words, plain)


@pytest.mark.slow
def test_run_tries_each_shape_in_its_own_geometry(folder):
    found = femda.run(folder, Stretched(WORLD), trials=3)
    assert found["unseen_states"] == 3 and found["errors"]["pbdw"]["max"] < 0.01
    assert femda.load(folder / "model.h5").shapes


@pytest.mark.slow
@pytest.mark.study
def test_one_training_serves_sixteen_unseen_stenoses():
    found = study()
    assert found["velocity"].mean() <= min(0.03, found["velocity, middle shape"].mean() / 3)
    assert found["pressure drop"].mean() <= 0.1 and found["pressure drop in its band"].mean() > 0.8
