import numpy as np
import pytest
from femda.problems.nozzle import NOMINAL_FLOW, VISCOSITY, Nozzle
from nozzle import SHIPPED, TRIALS, Trial, means, random_choices

import femda

from support import DATA, WORLD, command, needs_data


@pytest.fixture(scope="module")
def problem():
    return Nozzle(WORLD, resolution=0.5)


@pytest.fixture(scope="module")
def model(problem):
    return femda.train(problem, snapshots=24)


@pytest.fixture(scope="module")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("nozzle") / "nozzle.h5"
    femda.save(model, path)
    return path


def test_the_inlet_pipe_carries_poiseuille_flow_and_mass_is_kept(problem):
    state = problem.solve(flow=1.0, bluntness=2.0)
    y = np.linspace(0, 0.005, 6)
    profile = femda.sensors.points(problem.space, np.column_stack([0 * y - 0.09, y]), direction=0)(state)
    np.testing.assert_allclose(profile, 2 * NOMINAL_FLOW / (np.pi * 0.006**2) * (1 - (y / 0.006) ** 2), rtol=1e-3)
    first, second = femda.sensors.points(problem.space, [[-0.098, 0.003], [-0.088, 0.003]], part=1)(state)
    assert (first - second) / 0.01 == pytest.approx(8 * VISCOSITY * NOMINAL_FLOW / (np.pi * 0.006**4), rel=0.01)
    ring = 2 * np.pi * problem._radius
    outflow = femda.sensors.forms(problem.space, lambda u: ring * u * problem.domain.ds("outlet"), direction=0)
    assert outflow(state) == pytest.approx(NOMINAL_FLOW, rel=1e-6)


def tables(trial):
    return [DATA / "fda_nozzle" / f"trial_{trial}_{kind}.csv" for kind in ("fit", "check")]


@pytest.fixture(scope="module")
def summaries(model_file):
    words = "--drop-outside", "-o", model_file.parent / "out"
    return [command("estimate", model_file, fit, "--check", check, *words) for fit, check in map(tables, TRIALS)]


@needs_data
@pytest.mark.slow
@pytest.mark.study
@pytest.mark.xfail(reason="Trial 297 has 9.2 %, where the simulation without data has 11.6 %.")
def test_no_trial_is_off_by_more_than_nine_per_cent(summaries):
    assert max(summary["check"]["relative_error"] for summary in summaries) <= 0.09


@needs_data
@pytest.mark.slow
@pytest.mark.study
def test_measured_flow_is_predicted_at_held_out_stations(summaries):
    errors = [summary["check"]["relative_error"] for summary in summaries]
    for flow, drop in (summary["quantities"].values() for summary in summaries):
        assert 0 < flow["std"] < 0.1 * flow["value"] == pytest.approx(0.1 * NOMINAL_FLOW, rel=0.1)
        assert 0 < drop["std"] < 0.5 * drop["value"] == pytest.approx(0.5 * 308, rel=0.15)
    assert np.mean(errors) <= 0.065
    coverages = [summary["check"]["coverage"] for summary in summaries]
    assert np.mean(coverages) >= 0.9
    assert min(coverages) >= 0.8
    assert np.mean(errors) < np.mean([min(summary["check"]["baselines"].values()) for summary in summaries])


@pytest.fixture(scope="module")
def trials(problem, model):
    nominal = problem.solve(flow=1.0, bluntness=2.0)
    return [Trial(DATA / "fda_nozzle", number, model, nominal) for number in TRIALS]


@needs_data
@pytest.mark.slow
@pytest.mark.study
def test_the_number_of_modes_hardly_matters(trials):
    assert max(trial.fit(SHIPPED, n)["error"] for trial in trials for n in (2, 5, 9)) <= 0.12


@pytest.fixture(scope="module")
def any_three(trials):
    return means(trials, random_choices(trials, 10))


@needs_data
@pytest.mark.slow
@pytest.mark.study
def test_any_three_stations_beat_the_simulation(any_three):
    assert any_three["error"] < any_three["simulation"]
    assert any_three["width"] <= 2.5


@needs_data
@pytest.mark.slow
@pytest.mark.study
@pytest.mark.xfail(reason="They hold 87.6 %: without `groups`, the held-out stations get no errors of their own.")
def test_the_bands_from_any_three_stations_hold_the_others(any_three):
    assert any_three["coverage"] >= 0.88


@pytest.fixture(scope="module")
def fourfold(trials, model):
    """For each trial, the flow rate's miss and its band, from readings times four."""
    found = []
    for trial in trials:
        fitted = np.isin(trial.stations, SHIPPED)
        estimator, readings = model.estimator(trial.sensors[fitted]), trial.readings[fitted]
        with pytest.warns(femda.FemdaWarning, match="do not fit the background"):
            estimate = estimator(4 * readings)
        miss = estimate.predict(model.quantities)[0] - 4 * trial.fit(SHIPPED)["estimate"].predict(model.quantities)[0]
        found.append((abs(miss), 1.96 * estimate.predict_std(model.quantities)[0]))
    return np.transpose(found)


@needs_data
@pytest.mark.slow
@pytest.mark.study
def test_four_times_the_trained_flow_is_warned_of_and_within_its_band(fourfold):
    assert np.less(*fourfold).all()


@needs_data
@pytest.mark.slow
@pytest.mark.study
@pytest.mark.xfail(reason="The prior has no term for a state that is the mean scaled, so the model error stands in.")
def test_four_times_the_trained_flow_is_known_to_three_tenths(fourfold):
    assert fourfold[1].max() < 4 * 0.3 * NOMINAL_FLOW
