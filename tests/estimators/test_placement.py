import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import femda
from femda.algebra import riesz
from femda.sensors import midpoints

from support import bumps, command, errors, grid, refusal, square, write_table


@pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
@pytest.mark.slow
def test_placed_sensors_beat_random_ones(fin):
    model, m, rng = fin.model, len(fin.model.background), np.random.default_rng(0)
    candidates = femda.sensors.points(model.space, midpoints.interior(model.space.mesh))
    truths = femda.Snapshots(fin.truths[k] for k in range(24))

    def judged(sensors):
        estimator = model.estimator(sensors, sigma=fin.problem.sigma)
        return estimator.beta, errors(estimator(sensors(truths) + fin.scatter[:24, :m]), truths).mean()

    random = np.array([judged(candidates[rng.choice(len(candidates), m, replace=False)]) for _ in range(100)])
    beta, error = judged(femda.place(model.background, candidates, model.product, m))
    assert beta > random[:, 0].max()
    assert error <= np.median(random[:, 1]) / 2


@pytest.fixture(scope="module")
def plate():
    space = square(16)
    return femda.pod(femda.Snapshots(bumps(space, 40, seed=0)), femda.l2(space), n=6), femda.sensors.points(
        space, grid(100)
    )


@pytest.mark.parallel
def test_ten_thousand_candidates_cost_few_solves(plate, monkeypatch):
    background, candidates = plate
    widths, solve = [], riesz.RieszSolver.solve
    monkeypatch.setattr(
        riesz.RieszSolver, "solve", lambda self, loads: widths.append(loads.shape[1]) or solve(self, loads)
    )
    installed = femda.sensors.points(background.space, [[0.5, 0.5]], names=["old"])
    chosen = femda.place(background, candidates, femda.h1(background.space, 0.2), 8, installed=installed, spacing=0.3)
    assert (len(chosen), chosen.names[0]) == (8, "old")
    assert pdist(chosen.positions).min() >= 0.3
    assert sum(widths) < 150


@pytest.mark.parallel
def test_geims_rule_and_interpolant(plate):
    background, candidates = plate
    G, picks = np.column_stack([candidates(mode) for mode in background]), []
    for k in range(6):
        rest = G[:, k] - G[:, :k] @ np.linalg.solve(G[picks, :k], G[picks, k])
        picks.append(np.abs(rest).argmax())
    product = femda.h1(background.space, 0.2)
    chosen = femda.place(background, candidates, product, 6, rule="geim")
    np.testing.assert_array_equal(chosen.positions, candidates.positions[picks])
    readings = chosen(bumps(background.space, 1, seed=1)[0])
    estimate = femda.PBDW(background, femda.ObservationSpace(chosen, product), regularization=0)(readings)
    np.testing.assert_allclose(estimate.predict(candidates), G @ np.linalg.solve(G[picks], readings), atol=1e-10)


@pytest.mark.parallel
def test_the_command_writes_what_estimate_reads(fin, folder):
    model, layout = folder / "fin.h5", folder / "layout.csv"
    femda.save(fin.model, model)
    old = write_table(folder / "old.csv", name=["=old"], x=[0.0], y=[0.02])
    assert (
        command(
            "place", model, "-m", 16, "-o", layout, "--boundary", "surface", "--installed", old, "--spacing", 0.003
        )["beta"]
        > 0.05
    )
    names, *rows = zip(*(line.split(",") for line in layout.read_text().splitlines()[1:]), strict=True)
    assert names[0] == "'=old"
    readings = femda.sensors.points(fin.model.space, np.array(rows, dtype=float).T)(fin.truths[0])
    data = write_table(
        folder / "data.csv", **{name.lstrip("'"): [value] for name, value in zip(names, readings, strict=True)}
    )
    summary = command("estimate", model, data, "--sensors", layout, "--sigma", 0.01, "-o", folder / "out")
    assert (summary["sensors"], summary["warnings"]) == (16, [])
    assert [entry["value"] for entry in summary["quantities"].values()] == pytest.approx(
        fin.model.quantities(fin.truths[0]), rel=5e-3
    )
    assert (folder / "out/temperature_std.pvd").is_file()
    assert "no boundary 'roof'" in refusal("place", model, "--boundary", "roof", "-o", layout)
    assert "could be placed" in refusal("place", model, "--spacing", 1, "-o", layout)


@pytest.mark.parallel
def test_the_least_error_is_found_and_foretold(fin):
    model, sigma = fin.model, fin.problem.sigma
    spaces, pool = (model.background, model.sensors, model.product), model.sensors
    chosen = femda.place(*spaces, 3, rule="error", sigma=sigma)
    observed = np.column_stack([pool(mode) for mode in model.background])
    prior = np.linalg.inv(np.cov(model.background.coefficients.T))

    def error(rows):
        return np.sqrt(np.trace(np.linalg.inv(prior + observed[rows].T @ observed[rows] / sigma**2)))

    best = min(error(list(rows)) for rows in itertools.combinations(range(16), 3))
    assert error([pool.names.index(name) for name in chosen.names]) < 1.03 * best

    root = model.quantities[0]
    for_root = femda.place(*spaces, 3, rule="error", sigma=sigma, quantity=root)
    foretold = [femda.expected_errors(model.background, s, model.product, sigma, root) for s in (for_root, chosen)]
    assert foretold[0][-1] < foretold[1][-1] and foretold[0][0] == pytest.approx(root(fin.truths).std(), rel=0.15)
    estimate = model.estimator(for_root, sigma=sigma)(for_root(fin.truths) + fin.scatter[:, :3])
    assert np.sqrt(np.mean((estimate.predict(root) - root(fin.truths)) ** 2)) == pytest.approx(
        foretold[0][-1], rel=0.35
    )
    with pytest.raises(femda.FemdaError, match='Use rule="error"'):
        femda.place(*spaces, 3, sigma=sigma)


def test_the_command_places_for_a_peak_and_says_what_to_expect(fin, folder):
    femda.save(fin.model, folder / "fin.h5")
    words = "place", folder / "fin.h5", "-m", 8, "-o", folder / "layout.csv"
    expected = command(*words, "--rule", "error")["expected_errors"]
    layout = femda.sensors.points(fin.model.space, np.loadtxt(words[-1], delimiter=",", skiprows=1, usecols=(1, 2)))
    estimate = fin.model.estimator(layout, sigma=0.05)(layout(fin.truths) + fin.scatter[:, :8])
    sizes = np.array(list(map(femda.l2(fin.model.space).norm, fin.truths)))
    found = np.linalg.norm(errors(estimate, fin.truths) * sizes) / np.linalg.norm(sizes)
    assert found == pytest.approx(expected["relative"][8], rel=0.35)
    peak = command(*words, "--quantity", "peak temperature")["expected_errors"]
    assert peak["unit"] == "K" and peak["rms"][8] < 0.05 < peak["rms"][0] / 100
    assert "no quantity 'lift'" in refusal(*words, "--quantity", "lift")
