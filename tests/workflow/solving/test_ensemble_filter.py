"""`femda.EnsembleFilter`. All readings are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import solver
from dolfinx import fem, mesh
from mpi4py import MPI
from solver_problems import Lorenz96, MovingHeater

import femda
from femda.algebra import storage

from support import WORLD, grid, interpolated

PLACES, PROBES, SIGMA = np.array([0.1, 0.45, 0.8]), np.array([0.25, 0.95]), 0.2
WAVES = np.arange(6)


class Decay(femda.Problem):
    """Each place decays at its own rate, and gains heat by a parameter and by an input."""

    parameters, inputs, time_step = {"heat": scipy.stats.norm(1.0, 0.5)}, {"power": "W"}, 0.5

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_interval(comm, 20), ("Lagrange", 1))
        self.x, self.calls = self.space.tabulate_dof_coordinates()[:, 0], 0

    def advance(self, state, time, step, heat, power):
        state.x.array[:] = state.x.array * np.exp(-step * self.x) + step * (heat * self.x + power)
        self.calls += 1
        return state


def decay(members, comm=WORLD, kind=Decay, **options):
    """The initial states are sums of six cosines with standard normal weights."""
    problem = kind(comm)
    weights = np.random.default_rng(members).standard_normal((members, len(WAVES)))
    initial = femda.Snapshots(
        interpolated(problem.space, lambda x, own=own: own @ np.cos(np.pi * np.outer(WAVES, x[0]))) for own in weights
    )
    sensors, probes = (femda.sensors.points(problem.space, own) for own in (PLACES, PROBES))
    return femda.EnsembleFilter(problem, sensors, members, **{"sigma": SIGMA, **options}, initial=initial), probes


def history(places, powers):
    """(frames, places, 8): the states in the six weights, the heat, and 1."""
    rows = [np.column_stack([np.cos(np.pi * np.outer(places, WAVES)), np.zeros((len(places), 2))])]
    for power in powers[1:]:
        rows.append(
            rows[-1] * np.exp(-0.5 * places)[:, None]
            + 0.5 * np.c_[np.zeros((len(places), 6)), places, power + 0 * places]
        )
    return np.array(rows)


POWERS = np.sin(np.arange(10.0))
READINGS = np.random.default_rng(0).normal(history(PLACES, POWERS) @ [0.5, -1, 0.3, 0.8, 0, -0.4, 1.3, 1], SIGMA)[:8]
READINGS[3], READINGS[5, 1] = np.nan, np.nan


def exact(frames):
    """Means and deviations at the probes, in all ten frames, given the first so many; and those of the heat."""
    used, start, prior = ~np.isnan(READINGS[:frames]), np.r_[np.zeros(6), 1, 1], np.diag([1.0] * 6 + [0.25, 0])
    rows, probes = history(PLACES, POWERS)[:frames][used], history(PROBES, POWERS)
    gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + SIGMA**2 * np.eye(len(rows)))
    mean, covariance = start + gain @ (READINGS[:frames][used] - rows @ start), prior - gain @ rows @ prior
    return probes @ mean, np.sqrt((probes @ covariance * probes).sum(axis=2)), (mean[6], covariance[6, 6] ** 0.5)


def distances(members):
    """From Kalman's filter, smoother and forecast, in their deviations: the largest of the means and the deviations."""
    (ensemble, probes), inputs, times = decay(members), {"power": POWERS[:8]}, 0.5 * np.arange(10)
    filtered = (tracker := ensemble.tracker()).update(times[:8], READINGS, inputs)
    found = [filtered, ensemble(READINGS, inputs=inputs), tracker.forecast(times[8:], {"power": POWERS[8:]})]
    means, deviations, heat = exact(8)
    causal = np.array([[own[k] for own in exact(k + 1)[:2]] for k in range(8)]).swapaxes(0, 1)
    wanted = [causal, (means[:8], deviations[:8]), (means[8:], deviations[8:])]
    misses = [
        np.abs([estimate.predict(probes) - mean, estimate.predict_std(probes) - std]) / std
        for estimate, (mean, std) in zip(found, wanted, strict=True)
    ]
    return [*map(np.max, misses), np.abs(np.subtract(filtered.parameters(-1)["heat"], heat)).max() / heat[1]]


@pytest.mark.parallel
def test_on_a_linear_problem_it_tends_to_kalman_s_filter_and_smoother():
    # A sample's errors fall like one over the root of its size.
    for members in (32, 512):
        assert max(distances(members)) < 5 / np.sqrt(members)


def test_a_tracker_has_the_filter_s_numbers_and_a_forecast_leaves_it_where_it_is(monkeypatch):
    (ensemble, probes), found = decay(12), []
    whole = ensemble(READINGS, 0.5 * np.arange(8), True, inputs={"power": POWERS[:8]})
    tracker = ensemble.tracker()
    monkeypatch.setattr(storage, "_IN_MEMORY", 0)  # and states may as well wait on disk
    for k, row in enumerate(READINGS):
        found.append(tracker.update(0.5 * k, row, {"power": POWERS[k]}))
        tracker.forecast(0.5 * k + 2)
    assert np.array([own.predict(probes) for own in found]) == pytest.approx(whole.predict(probes))
    assert probes(found[-1].std()) == pytest.approx(whole.predict_std(probes)[-1])
    assert probes(found[-1].field()) == pytest.approx(whole.predict(probes)[-1])


def test_a_tracker_stays_where_it_is_if_a_step_fails():
    ensemble, probes = decay(12)
    wanted, tracker = ensemble(READINGS[:2], causal=True, inputs={"power": 0}).predict(probes), ensemble.tracker()
    tracker.update(0.0, READINGS[0], {"power": 0})
    problem, calls = ensemble.problem, ensemble.problem.calls
    problem.advance = lambda *given, **values: (
        Decay.advance(problem, *given, **values) if problem.calls < calls + 5 else 0
    )
    with pytest.raises(femda.FemdaError):
        tracker.update(0.5, READINGS[1])
    del problem.advance
    assert tracker.update(0.5, READINGS[1]).predict(probes) == pytest.approx(wanted[1])


def test_dates_count_from_the_first_frame_and_a_table_needs_its_times():
    (ensemble, _), seen = decay(4), set()
    ensemble.problem.advance = lambda state, time, *rest, **values: seen.add(time) or state
    table = pd.DataFrame(READINGS[:3], pd.date_range("2026-01-01", periods=3, freq="500ms"), ensemble.sensors.names)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        ensemble(table, table.index, inputs={"power": 0})
    assert seen == {0, 0.5}
    with pytest.raises(femda.FemdaError, match="needs the frames' `times`"):
        ensemble(table, inputs={"power": 0})


def test_a_long_span_is_cut_into_steps_and_a_given_parameter_is_used():
    ensemble, probes = decay(12, sigma=1e3)
    mean = ensemble([np.nan] * 3, inputs={"power": 0}).predict(probes)
    estimate = ensemble(np.full((2, 3), np.nan), [10, 12], True, given={"heat": 3.0, "power": 0.0})
    assert ensemble.problem.calls == 4 * 12 and estimate.parameters(1) == {"heat": (3, 0)}
    gained = 3 * history(PROBES, np.zeros(5))[4, :, 6]
    assert estimate.predict(probes)[1] == pytest.approx(mean * np.exp(-2 * PROBES) + gained)


@pytest.mark.parametrize(("members", "length", "published"), [(40, None, 0.18), (7, 4.0, 0.22)])
def test_on_lorenz_s_model_it_is_near_dapper_s_tuned_error(members, length, published):
    problem = Lorenz96(MPI.COMM_SELF)
    truths, readings, initial = problem.twin(2400, members, seed=100)
    ensemble = femda.EnsembleFilter(problem, problem.sensors, members, 1.0, initial, length)
    error, coverage = solver.lorenz_scores(ensemble(readings, causal=True), problem.sensors, truths)
    assert error < 1.15 * published and coverage > 0.9
    smoothed = solver.lorenz_scores(ensemble(readings[:800]), problem.sensors, truths[:800])
    assert smoothed[0] < 0.8 * error and smoothed[1] > 0.85


@pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
def test_with_a_wrong_pde_and_spoilt_readings_it_adds_a_model_error():
    found = solver.heater_trials(6, is_spoilt=True, is_filtered=True)
    error, coverage, without_readings = found["field"].mean(axis=0)
    assert error < without_readings / 5 and coverage > 0.85


def heater_on(comm, ranks_per_solve=None, localization=None):
    problem = MovingHeater(comm, 6, 8)
    sensors, probes = (femda.sensors.points(problem.space, own) for own in (grid(3), grid(2)))
    problem.leak, problem.ranks_per_solve = 0.5, ranks_per_solve
    readings, problem.leak = sensors(femda.Snapshots(problem.solve(x=0.3, y=0.6, power=1.5))), 0.0
    ensemble = femda.EnsembleFilter(problem, sensors, 13, 0.01, localization=localization)
    estimate = ensemble(np.random.default_rng(0).normal(readings, 0.01))
    assert estimate.internal.solution.found["error"][-1] > 0
    return np.r_[estimate.predict(probes).ravel(), estimate.predict_std(probes).ravel(), estimate.parameters(-1)["y"]]


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
@pytest.mark.parametrize(("ranks_per_solve", "localization"), [(None, None), (1, 0.4)])
def test_ranks_and_groups_agree(ranks_per_solve, localization):
    alone = heater_on(MPI.COMM_SELF, None, localization)
    assert heater_on(WORLD, ranks_per_solve, localization) == pytest.approx(alone, rel=1e-5, abs=1e-7)


class Heated(Decay):
    inputs = None

    def __init__(self, comm):
        super().__init__(comm)
        self.parameters, self.ranks_per_solve = {"heat": femda.RandomField(self.space, 1.0, 0.5, length=0.5)}, 1

    def advance(self, state, time, step, heat):
        state.x.array[:] += step * heat.x.array
        return state


@pytest.mark.parallel
def test_a_field_joins_the_state_and_sensors_may_be_nonlinear():
    problem, times = Heated(WORLD), np.arange(12.0)
    sensors = femda.sensors.points(problem.space, PLACES)
    squares, cold = (
        femda.sensors.nonlinear(sensors, lambda T: (5 + T) ** 2),
        interpolated(problem.space, lambda x: x[0]),
    )
    ideal = (5 + PLACES + np.outer(times, 0.5 + PLACES)) ** 2
    ensemble = femda.EnsembleFilter(problem, squares, sigma=0.5, initial=femda.Snapshots([cold]))
    value, deviation = map(sensors, ensemble(np.random.default_rng(0).normal(ideal, 0.5), times).parameters(-1)["heat"])
    assert (np.abs(value - 0.5 - PLACES) < 3 * deviation).all() and (deviation < 0.05).all()


def test_an_outlier_is_left_out():
    (ensemble, probes), spoilt = decay(40), READINGS + 9.0 * (np.arange(24) == 19).reshape(8, 3)
    with pytest.warns(femda.FemdaWarning, match="Outliers were left out, of sensor 1"):
        estimate = ensemble(spoilt, inputs={"power": POWERS[:8]})
    means, deviations, _ = exact(8)
    assert np.argwhere(estimate.outliers).tolist() == [[6, 1]]
    assert (np.abs(estimate.predict(probes) - means[:8]) < 1.5 * deviations[:8]).all()


@pytest.mark.parallel
@pytest.mark.parametrize("fault", ["raises", "NaN", "blows up", "all"])
def test_members_that_diverge_are_drawn_anew_and_told_of(fault):
    class Fragile(Decay):
        def advance(self, state, time, step, heat, power):
            if time == 0 and (heat > 1.7 or fault == "all"):
                if fault == "raises":
                    raise femda.DivergedError("no")
                state.x.array[:] = 1e9 if fault == "blows up" else np.nan
            return super().advance(state, time, step, heat, power)

    (ensemble, probes), inputs = decay(40, kind=Fragile), {"power": POWERS[:8]}
    if fault == "all":
        with pytest.raises(femda.DivergedError, match=r"40 of the 40 members diverged on the way to 0\.5 s"):
            ensemble(READINGS, inputs=inputs)
        return
    with pytest.warns(femda.FemdaWarning, match="of frame 1 follow a step in which members diverged"):
        estimate = ensemble(READINGS, causal=True, inputs=inputs)
    means, deviations, _ = exact(8)
    assert (np.abs(estimate.predict(probes)[-1] - means[7]) < deviations[7]).all()


def test_bad_input_is_refused():
    ensemble, _ = decay(5)
    problem, sensors, initial = (
        ensemble.problem,
        ensemble.sensors,
        femda.Snapshots([fem.Function(ensemble.problem.space)]),
    )
    for options, message in [
        ({}, "no method `solve` to draw the members from. Give `initial`"),
        ({"initial": initial}, "The `initial` states are zero"),
        ({"initial": [1]}, "`initial` must be femda.Snapshots"),
        ({"initial": initial, "members": 2}, "members"),
        ({"initial": initial, "localization": -1}, "`localization` must be above zero"),
    ]:
        with pytest.raises(femda.FemdaError, match=message):
            femda.EnsembleFilter(problem, sensors, **options)
    with pytest.raises(femda.FemdaError, match=r"driven by power\. Give them in `inputs`"):
        ensemble(READINGS)
    with pytest.raises(femda.FemdaError, match="runs back from"):
        ensemble(READINGS[:2], [1, 0], inputs={"power": 0})
    with pytest.raises(femda.FemdaError, match="'heat' is being estimated"):
        ensemble(READINGS[:2], inputs={"power": 0}, given={"heat": [np.nan, 1]})
    problem.advance = lambda *arguments, **values: None
    with pytest.raises(femda.FemdaError, match=r"Decay\.advance gave nothing"):
        ensemble(READINGS, inputs={"power": 0})
    problem.advance = femda.Problem.advance.__get__(problem)
    with pytest.raises(femda.FemdaError, match=r"needs a method advance\(self, state, time, step, heat\)"):
        femda.EnsembleFilter(problem, sensors, initial=initial)
