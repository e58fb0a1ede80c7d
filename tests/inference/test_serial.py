"""The serial analysis against one dense solve, and against the static analysis."""

import numpy as np
import pytest
from small_models import channels_at, joint_posterior, model_of

from femda.inference.analysis.candidate import Candidate
from femda.inference.analysis.kalman import Adjoint, Kalman, smoothed
from femda.inference.analysis.search import usual
from femda.inference.analysis.serial import State, check
from femda.inference.analysis.static import StaticAnalysis
from femda.inference.forecast.dynamics import Dynamics
from femda.inference.forecast.system import system_of
from femda.inference.forecast.transitions import TICKS


def case(m, **hyperparameters):
    """With every term, noise that neighbours share, and gaps."""
    rng = np.random.default_rng(m)
    design, error = rng.standard_normal((m, 3)), rng.standard_normal((m, 5))
    groups = 1.0 * (np.arange(m)[:, None] % 2 == np.arange(2))
    model = model_of(design, error, 0.5 ** np.arange(5)[None], channels_at(0.1 * rng.random((m, 2)), rng), groups)
    runs = rng.standard_normal((6, 200, 3))
    for k in range(1, 200):
        runs[:, k] = 0.9 * runs[:, k - 1] + 0.44 * runs[:, k]
    system, onto = system_of(model, Dynamics(list(runs), 3), None)
    hyper = usual(system)
    for name, value in {"covariance": 2, "noise": 0.01, **hyperparameters}.items():
        hyper[name.replace("_", " ")] = value
    values = np.where(rng.random((9, m)) < 0.2, np.nan, rng.standard_normal((9, 3)) @ design.T) / model.channels.floor
    return model, system, onto, hyper, values + 0.1 * rng.standard_normal(values.shape)


def run(system, hyper, steps, values):
    """Each frame's step, and the log likelihood."""
    kalman, found, total = Kalman(system, hyper), [], 0.0
    for ticks, row in zip((TICKS * np.diff(steps, prepend=steps[0])).tolist(), values, strict=True):
        forecast = kalman.forecast(found[-1].posterior, ticks, np.ones(1)) if found else kalman.start
        step, logs = kalman.analysis(forecast, system.whitened(row, hyper["covariance"].tolist()), ticks, False, True)
        found, total = [*found, step], total + logs[0]
    return found, total


@pytest.mark.parametrize("m", [2, 12, 60])
def test_the_smoother_is_one_dense_solve(m):
    _, system, _, hyper, values = case(m, error=0.02, error_rate=0.3, offsets=0.01, offsets_rate=0.01, forgetting=0.1)
    steps = np.cumsum([1, 1, 2, 1, 7, 1, 1, 3, 1])
    means, covariances, _ = smoothed(run(system, hyper, steps, values)[0], Adjoint.none(system.size))
    expected, spreads = joint_posterior(system, hyper[0], steps, values)
    np.testing.assert_allclose(means, expected, atol=1e-9)
    np.testing.assert_allclose(covariances, spreads, atol=1e-9)


@pytest.mark.parametrize("m", [2, 12, 60])
def test_a_series_without_memory_gives_the_static_result(m):
    model, system, onto, hyper, values = case(
        m, forgetting=50, error_rate=50, groups_rate=50, offsets=0, groups=0.03**2
    )
    values = np.nan_to_num(values)
    grid = StaticAnalysis(model).grid((system.covariances[2],))
    index = np.flatnonzero((grid.component == 1) & (grid.shares > 0.4))[0]
    scales, size = grid.table(None)[0], 22
    hyper["noise"], hyper["error"] = scales.noise[index, size], scales.error[index, size]
    steps, total = run(system, hyper, np.arange(9), values)
    means, covariances, _ = smoothed(steps, Adjoint.none(system.size))

    seen = grid.project(*grid.compressed(*model.operator.split(values.T)))
    along, variances = seen.along[index], grid.singular[index] ** 2 + scales.totals[index, size]
    directions = grid.directions[index, :3, : len(variances)]
    np.testing.assert_allclose(means @ onto[:3].T, (along * grid.singular[index] / variances) @ directions.T, atol=1e-9)
    squares = np.sum(along**2 / variances) + seen.rest[index].sum() / scales.totals[index, size]
    determinant = grid.table(None)[2][index, size] - 2 * np.log(grid.compressions[0].whitener.diagonal()).sum()
    assert total == pytest.approx(-(squares + 9 * determinant) / 2)

    floor = model.channels.floor
    misses, spreads = Candidate(grid, index).leave_one_out((values[4] * floor)[:, None], scales.totals[index, [size]])
    found = check(system, State(means[4], covariances[4], hyper[0], np.ones(m, dtype=bool)), values[4])
    np.testing.assert_allclose(np.array(found[:2]) * floor, [misses[:, 0], np.sqrt(spreads[:, 0])], rtol=1e-7)
