from types import SimpleNamespace

import numpy as np
import pytest
from femda.problems.fin import Fin
from femda.problems.sine import Sine

import femda

from support import WORLD


@pytest.fixture(scope="session")
def sine():
    """Example 1, with 64 unseen states and their noise."""
    problem = Sine(WORLD)
    model, truths = femda.train(problem), femda.sample(problem, 64, seed=1)
    ideal = model.sensors(truths)
    scatter = truths.parameters["amplitude"][:, None] / 100 * np.random.default_rng(0).standard_normal(ideal.shape)
    observation = femda.ObservationSpace(model.sensors, model.product)
    return SimpleNamespace(
        problem=problem,
        model=model,
        spaces=(model.background, observation),
        truths=truths,
        ideal=ideal,
        scatter=scatter,
    )


@pytest.fixture(scope="session")
def fin():
    problem = Fin(WORLD)
    model, truths = femda.train(problem), femda.sample(problem, 64, seed=1)
    ideal = model.sensors(truths)
    scatter = problem.sigma * np.random.default_rng(0).standard_normal(ideal.shape)
    return SimpleNamespace(problem=problem, model=model, truths=truths, ideal=ideal, scatter=scatter)


@pytest.fixture(params=["sine", "fin"])
def example(request):
    """Either problem, with the readings that its own noise gives."""
    case = request.getfixturevalue(request.param)
    case.readings = (case.model.noise.expected(case.ideal) if case.model.noise else case.ideal) + case.scatter
    return case
