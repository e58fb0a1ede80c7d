"""Held-out errors, trainings that are extended, and those that guide themselves."""

import numpy as np
import pytest
from curved import Plume, guided

import femda
from femda.inference.design.held_out import left_out_errors

# isort: split
from dolfinx import fem, mesh

from support import WORLD


class Counted(femda.Problem):
    parameters = {"place": (0.2, 0.8), "sharpness": (0.0, 1.0)}

    def __init__(self, comm):
        self.space, self.solves = fem.functionspace(mesh.create_unit_interval(comm, 100), ("Lagrange", 1)), 0

    def solve(self, place, sharpness):
        self.solves, state = self.solves + 1, fem.Function(self.space)
        state.interpolate(lambda x: np.exp(-((x[0] - place) ** 2) / (0.1 - 0.098 * sharpness**4)))
        return state


def misses(model, truths):
    mass, modes, mean = (
        femda.l2(model.space),
        [model.background[i] for i in range(len(model.background))],
        model.background.mean,
    )
    squares = []
    for truth in (truths[k] for k in range(len(truths))):
        truth.x.array[:] -= mean.x.array
        squares.append((mass(truth, truth), sum(mass(truth, mode) ** 2 for mode in modes)))
    whole, along = np.transpose(squares)
    return np.sqrt(np.maximum(whole - along, 0) / whole.mean())


@pytest.mark.parallel
def test_the_held_out_error_is_that_of_unseen_states():
    problem = Counted(WORLD)
    with pytest.warns(femda.FemdaWarning, match="More snapshots are needed"):
        assert not femda.train(problem, 8).training["enough_snapshots"]
    model = femda.train(problem, 128, modes=6)
    true = np.sqrt(np.mean(misses(model, femda.sample(problem, 64, seed=1)) ** 2))
    assert model.training["enough_snapshots"] and 0.6 * true < model.training["held_out_error"]["rms"] < 1.6 * true


def test_left_out_errors_match_plain_least_squares():
    rows, runs = np.random.default_rng(0).standard_normal((12, 20)), np.arange(12) // 2
    for run, error in enumerate(left_out_errors(rows, runs, 1e-4)):
        others, own = (
            rows[runs != run] - rows[runs != run].mean(axis=0),
            rows[runs == run] - rows[runs != run].mean(axis=0),
        )
        rests = own.T - others.T @ np.linalg.lstsq(others.T, own.T, rcond=1e-10)[0]
        assert error == pytest.approx(np.linalg.norm(rests, axis=0).max(), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:More snapshots")
def test_a_kept_training_is_extended_without_a_repeated_solve(folder):
    problem, path = Counted(WORLD), folder / "model.h5"
    femda.train(problem, 10, output=path, keep=True)
    extended = femda.train(problem, 24, output=path)
    assert (problem.solves, extended.training["resumed_solves"]) == (24, 10)
    assert len(femda.train(problem, 5, output=path).background.coefficients) == 5 and problem.solves == 24
    assert extended.background.spectrum[:8] == pytest.approx(femda.train(problem, 24).background.spectrum[:8])
    femda.train(problem, 5, output=path, restart=True)
    assert [file.name for file in folder.iterdir()] == ["model.h5"]


@pytest.mark.parallel
def test_a_guided_training_seeks_the_hard_corner_and_resumes(folder):
    problem = Counted(WORLD)
    with pytest.warns(femda.FemdaWarning, match="stopped at 20 solves"):
        femda.train(problem, 20, until=0.01, output=folder / "model.h5", keep=True)
    model = femda.train(problem, until=0.01, output=folder / "model.h5")
    assert problem.solves == len(model.background.coefficients) and model.training["held_out_error"]["worst"] <= 0.01
    assert np.median(model.background.parameters["sharpness"][16:]) > 0.9
    assert misses(model, femda.sample(problem, 128, seed=1)).max() < 0.02


@pytest.mark.slow
@pytest.mark.study
def test_guidance_halves_the_solves_for_a_thin_plume():
    found = guided(Plume(WORLD), 0.01)
    assert found["plain sampling"] >= 2 * found["solves"]
