from types import SimpleNamespace

import numpy as np
import pytest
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
