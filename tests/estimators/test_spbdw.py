from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import fem, mesh
from femda.problems.jumps import LENGTH, Jumps
from mpi4py import MPI

import femda
from femda.noise import Custom, Gain

from support import WORLD, difference, errors, interpolated, relative_error

pytestmark = pytest.mark.parallel


@cache
def example(strong=False, voxels=40):
    problem = Jumps(WORLD, strong, voxels)
    model = femda.train(problem, 256)
    observation = femda.ObservationSpace(model.sensors, model.product)
    return SimpleNamespace(problem=problem, model=model, arguments=(model.background, observation, model.slow))


def unseen(case, counts, signs=(1,)):
    """States whose jumps lie anywhere within a cell, so that none is an atom."""
    rng, truths, positions = np.random.default_rng(2), [], []
    for state, count in zip(femda.sample(case.problem, len(counts), seed=1), counts, strict=True):
        positions.append(np.sort(rng.uniform(*case.problem.slow_parameters["position"], count)))
        for at in positions[-1]:
            step = interpolated(state.function_space, lambda x, at=at: np.clip((x[0] - at) * 512 / LENGTH + 0.5, 0, 1))
            state.x.array[:] += rng.choice(signs) * rng.uniform(1, 2) * step.x.array
        truths.append(state)
    truths = femda.Snapshots(truths)
    ideal = case.model.sensors(truths)
    return truths, ideal, rng.standard_normal(ideal.shape), positions


def test_the_authors_example():
    truths, ideal, scatter, positions = unseen(example(), [1] * 64)
    readings = 0.8 * ideal + 0.005 * scatter
    estimate = femda.SPBDW(*example().arguments, noise=Gain(-0.2))(readings)
    assert errors(estimate, truths).mean() <= 0.015
    assert [estimate.jumps(k)[0].parameters["position"] for k in range(64)] == pytest.approx(
        np.ravel(positions), abs=0.02
    )
    paper = femda.SPBDW(*example().arguments, "paper", 1, Gain(-0.2), corrections=1, regularization=0)(readings)
    assert errors(paper, truths).mean() <= 0.07


def test_a_strong_smooth_part_misleads_only_the_papers_search():
    truths, ideal, scatter, _ = unseen(example(strong=True), [1] * 64, signs=(1, -1))
    joint, paper = (
        femda.SPBDW(*example(strong=True).arguments, s, 1)(ideal + 0.01 * scatter) for s in ("joint", "paper")
    )
    assert errors(joint, truths).mean() <= min(0.025, errors(paper, truths).mean() / 2)


@pytest.mark.parametrize(("strong", "sigma"), [(False, 0.005), (True, 0.01)])
@pytest.mark.slow
def test_the_number_of_jumps_is_found(strong, sigma):
    counts = np.arange(128) % 4
    _, ideal, scatter, _ = unseen(example(strong, 80), counts, signs=(1, -1))
    estimate = femda.SPBDW(*example(strong, 80).arguments)(ideal + sigma * scatter)
    assert np.mean([len(estimate.jumps(k)) == count for k, count in enumerate(counts)]) >= 0.95


@pytest.mark.parametrize("options", [{}, {"regularization": 0}, {"regularization": 1.0, "bounds": True}, {"jumps": 2}])
def test_a_state_of_modes_and_atoms_is_split_exactly(options):
    model = example().model
    smooth, slow = model.background[1], model.slow[20]
    smooth.x.array[:] *= 0.01
    slow.x.array[:] = 1.5 * slow.x.array - 0.7 * model.slow[130].x.array
    estimate = femda.SPBDW(*example().arguments, **options)(model.sensors(smooth) + model.sensors(slow))
    assert [(jump.index, round(jump.amplitude, 6)) for jump in estimate.jumps()] == [(20, 1.5), (130, -0.7)]
    assert relative_error(estimate.slow(), slow) < 1e-8
    assert relative_error(estimate.smooth(), smooth) < 1e-6
    assert relative_error(difference(estimate.field(), slow), smooth) < 1e-6


@pytest.mark.parametrize("search", ["joint", "paper"])
def test_a_jump_in_a_gap_gets_the_middle_and_the_interval(search):
    model = example().model
    observation = femda.ObservationSpace(femda.sensors.points(model.space, np.arange(0.1, 6.2, 0.2)), model.product)
    readings = observation.sensors(example().problem.solve_slow(2.13))
    (jump,) = femda.SPBDW(model.background[:4], observation, model.slow, search)(readings).jumps()
    assert jump.intervals["position"] == pytest.approx((2.1, 2.3), abs=0.025)
    assert jump.parameters["position"] == pytest.approx(2.2, abs=0.015)


def test_a_nonlinear_bias_and_missing_readings_combine_with_jumps():
    truths, ideal, scatter, _ = unseen(example(), [1] * 4)
    readings = ideal + 0.1 * ideal**2 + 0.005 * scatter
    readings[:, [2, 30]] = np.nan
    estimate = femda.SPBDW(*example().arguments, noise=Custom(lambda y: y + 0.1 * y**2), bounds=True)(readings)
    assert estimate.converged.all()
    assert errors(estimate, truths).mean() < 0.015


def test_results_agree_with_one_rank_after_saving_and_loading(folder):
    _, ideal, scatter, _ = unseen(example(), [0, 1, 2, 3], signs=(1, -1))
    femda.save(example().model, folder / "model.h5")
    places = np.linspace(0, LENGTH, 200)
    answers = []
    for model in (example().model, femda.load(folder / "model.h5", MPI.COMM_SELF)):
        estimate = model.estimator()(0.8 * ideal + 0.005 * scatter)
        answers.append([femda.sensors.points(model.space, places)(field) for field in estimate.fields()])
        np.testing.assert_allclose(estimate.predict(femda.sensors.points(model.space, places)), answers[-1], atol=1e-10)
    np.testing.assert_allclose(*answers, atol=1e-8)


def test_the_papers_bound_on_the_joint_beta_is_false():
    """(1, 1, 0) and (1, −1, 0), seen through the first and last cell: each has β = 0.71, and their span has 0."""
    space = fem.functionspace(mesh.create_interval(WORLD, 3, [0, 3]), ("DG", 0))
    fast, slow = (interpolated(space, lambda x, s=s: np.choose(x[0].astype(int), [1, s, 0])) for s in (1, -1))
    observation = femda.ObservationSpace(femda.sensors.points(space, [0.5, 2.5]), femda.l2(space))
    backgrounds = [femda.pod(femda.Snapshots([state]), femda.l2(space)) for state in (fast, slow)]
    assert [femda.PBDW(b, observation).beta for b in backgrounds] == pytest.approx([0.5**0.5] * 2)
    assert femda.SPBDW(backgrounds[0], observation, femda.Snapshots([slow]), jumps=1)([1.2, 0]).beta() < 1e-12


def scaled_case(size, amplitude, **options):
    space = example().model.space
    smooth = femda.Snapshots(
        interpolated(space, lambda x, a=a: size * a * np.sin(x[0] / 4)) for a in np.linspace(1, 2, 20)
    )
    truth = interpolated(space, lambda x: size * (amplitude * np.sin(x[0] / 4) + (x[0] > 2.1)))
    observation, slow = example().arguments[1:]
    readings = observation.sensors(truth) + size * 0.005 * np.random.default_rng(0).standard_normal(40)
    return femda.SPBDW(femda.pod(smooth, femda.l2(space)), observation, slow, **options)(readings)


@pytest.mark.parametrize("size", [1e-14, 1e9])
@pytest.mark.parametrize("bounds", [False, True])
def test_the_fields_unit_does_not_matter_beside_unit_atoms(size, bounds):
    (plain,), (scaled,) = (scaled_case(s, 2.02, bounds=bounds).jumps() for s in (1, size))
    assert (scaled.index, scaled.amplitude / size) == pytest.approx((plain.index, plain.amplitude), rel=1e-6)


def test_bounds_that_push_the_smooth_part_into_the_jump_draw_a_warning():
    with pytest.warns(femda.FemdaWarning, match="outside the range"):
        scaled_case(1, 2.6, bounds=True)
