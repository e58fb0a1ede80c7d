"""`femda.identify`. All readings are simulated."""

import warnings

import numpy as np
import pytest
import scipy.stats
import solver
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from solver_problems import MovingHeater, SoftPlate

import femda
from femda.algebra import spaces
from femda.inference.analysis import gauss_newton
from femda.manifold.problem import states
from femda.manifold.tangents import Tangents
from femda.manifold.unknowns import Unknowns
from femda.workflow.linearising import equation_of

from support import WORLD, grid, interpolated

PLACES = np.linspace(0.05, 0.95, 12)


class Rod(femda.Problem):
    """−(k u′)′ = heat + tilt · x, with u = left at 0 and u = 0 at 1. Linear elements are exact at the nodes."""

    parameters = {
        "heat": scipy.stats.norm(2, 1),
        "tilt": scipy.stats.norm(0, 3),
        "left": scipy.stats.norm(1, 0.5),
        "k": 1,
    }
    fields = {"T": "K"}

    def __init__(self, comm, has_pde=True):
        line = mesh.create_unit_interval(comm, 220)
        self.space = fem.functionspace(line, ("Lagrange", 1))
        self.given = given = {name: fem.Constant(line, 0.0) for name in (*Rod.parameters, "right")}
        u, v, x = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.SpatialCoordinate(line)[0]
        ends = {at: fem.locate_dofs_geometrical(self.space, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)}
        bcs = [fem.dirichletbc(given[name], ends[at], self.space) for name, at in (("left", 0), ("right", 1))]
        equation = given["k"] * u.dx(0) * v.dx(0) * ufl.dx == (given["heat"] + given["tilt"] * x) * v * ufl.dx
        self.solver = femda.Solver(equation, fem.Function(self.space), bcs)
        self.pde = self.solver if has_pde else None

    def solve(self, **values):
        for name, value in values.items():
            self.given[name].value = value
        return self.solver()

    def quantities(self):
        return {"loss [W]": -self.given["k"] * ufl.TestFunction(self.space).dx(0) * ufl.dx}


def design(x, k=1.0):
    return np.column_stack([x * (1 - x) / 2 / k, x * (1 - x**2) / 6 / k, 1 - x])


def rod(**parameters):
    problem = Rod(WORLD)
    problem.parameters = {"heat": 2.0, "tilt": 0.0, "left": 1.0, "k": 1.0} | parameters
    return problem, femda.sensors.points(problem.space, PLACES)


def read(heat=2.0, tilt=0.0, left=1.0, k=1.0, sigma=0.002):
    return np.random.default_rng(0).normal(design(PLACES, k) @ [heat, tilt, left], sigma)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The sensors cannot identify", "ignore:The problem declares one value")
@pytest.mark.parametrize("has_pde", [True, False])
def test_a_linear_problem_gets_the_exact_posterior(has_pde):
    problem, sigma, ks, at = Rod(WORLD, has_pde), 0.01, np.array([1.0, 2.0, 1.0]), np.array([0.25, 0.5])
    rows = np.vstack([design(PLACES, k) for k in ks])
    readings = np.random.default_rng(1).normal(rows @ [2.5, -1.0, 1.2], sigma)
    readings[5] = np.nan
    rows, values, prior = np.delete(rows, 5, 0) / sigma, np.delete(readings, 5) / sigma, np.diag([1, 1 / 9, 4])
    covariance = np.linalg.inv(prior + rows.T @ rows)
    mean = covariance @ (prior @ [2, 0, 1] + rows.T @ values)

    sensors, probes = (femda.sensors.points(problem.space, own) for own in (PLACES, at))
    estimate = femda.identify(problem, sensors, readings.reshape(3, -1), sigma, given={"k": ks})
    found = estimate.parameters(1)
    assert found.pop("k") == (2, 0) and estimate.converged.all() and estimate.sigma == pytest.approx(sigma)
    assert np.transpose(list(found.values())) == pytest.approx(np.array([mean, covariance.diagonal() ** 0.5]), rel=1e-6)
    deviations = np.sqrt((design(at, 2) @ covariance @ design(at, 2).T).diagonal())
    assert estimate.predict(probes)[1] == pytest.approx(design(at, 2) @ mean)
    assert probes(estimate.field(1)) == pytest.approx(design(at, 2) @ mean)
    assert estimate.predict_std(probes)[1] == pytest.approx(deviations) == probes(estimate.std(1))
    drawn = np.array([probes(state) for state in estimate.samples(400, 1)])
    assert drawn.std(axis=0) == pytest.approx(deviations, rel=0.12)  # three standard errors
    leverage, misses = (rows @ covariance * rows).sum(axis=1), sigma * (values - rows @ mean)
    assert np.delete(estimate.leave_one_out(), 5) == pytest.approx(misses / (1 - leverage), abs=1e-8)


class Blurred(femda.Problem):
    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_square(comm, 10, 10), ("Lagrange", 1))
        self.parameters = {"level": femda.RandomField(self.space, mean=1.0, std=0.5, length=0.4)}

    def solve(self, level):
        return level


def matern(one, other):
    distances = np.sqrt(3) / 0.4 * np.linalg.norm(one[:, None] - other, axis=2)
    return 0.25 * (1 + distances) * np.exp(-distances)


@pytest.mark.parallel
def test_a_field_that_is_read_itself_is_kriged():
    problem, places, others = Blurred(WORLD), grid(5), np.array([(0.0, 0.0), (0.2, 0.6), (0.8, 0.4)])
    readings = 1 + np.linalg.cholesky(matern(places, places) + 1e-4 * np.eye(25)) @ np.random.default_rng(0).normal(
        size=25
    )
    sensors, probes = (femda.sensors.points(problem.space, own) for own in (places, others))
    value, deviation = femda.identify(problem, sensors, readings, 0.01).parameters()["level"]
    weights = np.linalg.solve(matern(places, places) + 1e-4 * np.eye(25), matern(places, others)).T
    # The expansion leaves out a ten-thousandth of the variance: a hundredth of the deviation.
    assert probes(value) == pytest.approx(1 + weights @ (readings - 1), abs=0.005)
    assert probes(deviation) == pytest.approx(np.sqrt(0.25 - (weights * matern(others, places)).sum(axis=1)), abs=0.005)


def test_draws_of_a_field_have_its_covariance_and_can_be_trained_on():
    problem, places = Blurred(MPI.COMM_SELF), np.array([(0.2, 0.2), (0.5, 0.2), (0.9, 0.9)])
    snapshots = femda.sample(problem, 1024)
    values = femda.sensors.points(problem.space, places)(snapshots)
    assert values.mean(axis=0) == pytest.approx(1, abs=0.05)  # three standard errors, here and below
    assert np.cov(values.T) == pytest.approx(matern(places, places), abs=0.035)
    assert len(femda.train(problem, snapshots, modes=5).background) == 5


class Glowing(femda.Problem):
    """Nonlinear, with a field that reaches the form through an interpolation to other elements."""

    def __init__(self, comm, steps=1):
        square, self.steps = mesh.create_unit_square(comm, 5, 5), steps
        self.space = space = fem.functionspace(square, ("Lagrange", 1))
        self.parameters = {
            "heat": femda.LogUniform(1.0, 9.0),
            "k": femda.RandomField(space, 0, 0.5, length=0.5, modes=5),
        }
        self.k, self.heat = fem.Function(fem.functionspace(square, ("DG", 0))), fem.Constant(square, 0.0)
        self.u, self.before, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        conducted = ufl.exp(self.k) * (1 + self.u**2) * ufl.dot(ufl.grad(self.u), ufl.grad(v))
        balance = (conducted + (self.u - self.before - self.heat) * v) * ufl.dx(degree=3) + self.u**3 * v * ufl.ds
        self.pde = femda.Solver(balance == 0, self.u)

    def solve(self, heat, k):
        self.k.interpolate(k)
        self.heat.value, self.u.x.array[:] = heat, 0.5
        for _ in range(self.steps):
            self.before.x.array[:] = self.u.x.array
            yield self.pde()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "solves"),
    [
        (lambda: SoftPlate(WORLD, 4, 20), 4),  # the run, two replays to see the form, and one to check
        (lambda: MovingHeater(WORLD, 6, 4), 4),
        (lambda: Glowing(WORLD), 9),
        (lambda: Glowing(WORLD, 3), 7),
        (lambda: Rod(WORLD), 4),
    ],
)
def test_derivatives_pass_a_taylor_test(make, solves):
    problem, calls = make(), []
    unknowns, owned = Unknowns(problem.parameters), spaces.sizes(problem.space)[0]

    def run(theta, shifts):
        calls.append(values := unknowns.values(theta[:, None])[0])
        values |= {
            name: type(values[name])(values[name].expansion, values[name].coefficients, s) for name, s in shifts.items()
        }
        return (state.x.array[:owned].copy() for state in states(problem.space, problem.solve, values))

    theta, direction = 0.5 * np.random.default_rng(0).standard_normal((2, len(unknowns)))
    out = np.empty((len(list(run(theta, {}))), 1 + len(unknowns), owned))
    calls.clear()
    Tangents(unknowns, equation_of(problem), WORLD)(run, theta, out)
    assert len(calls) == solves
    rests = [
        np.array(list(run(theta + h * direction, {}))) - out[:, 0] - h * direction @ out[:, 1:]
        for h in (0.04, 0.02, 0.01)
    ]
    sizes = np.sqrt([WORLD.allreduce(np.sum(rest**2)) for rest in rests])
    assert sizes.max() < 1e-9 or np.log2(sizes[:-1] / sizes[1:]) == pytest.approx(2, abs=0.05)


def test_a_moving_heater_is_found_to_the_limit_of_the_noise():
    found = solver.heater_trials(12)
    # The root mean square of 36 standard normal numbers lies within 0.35 of 1, by three standard errors.
    assert np.sqrt(np.mean((found["errors"] / found["bounds"]) ** 2)) < 1.35
    assert np.sqrt(np.mean((found["errors"] / found["deviations"]) ** 2)) == pytest.approx(1, abs=0.35)


@pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
@pytest.mark.slow
@pytest.mark.study
def test_with_a_wrong_pde_and_spoilt_readings_the_bands_allow_for_that():
    found = solver.heater_trials(12, is_spoilt=True)
    error, coverage, without_readings = found["field"].mean(axis=0)
    assert error < without_readings / 5 and coverage > 0.85
    assert np.mean(np.abs(found["errors"]) < 1.96 * found["deviations"]) > 0.75


def test_a_soft_spot_is_located():
    off, error, coverage = solver.soft_spots(2, cells=16).T
    assert (off < 0.125).all() and (error < 0.7).all() and (coverage > 0.9).all()  # the sensors lie 0.125 apart


def soft_spot_on(comm):
    problem = SoftPlate(comm, 6, 40)
    sensors = femda.sensors.points(problem.space, grid(5) * (2, 1))
    truth = interpolated(problem.scalars, lambda x: -0.6 * np.exp(-8 * ((x[0] - 1.2) ** 2 + (x[1] - 0.5) ** 2)))
    readings = np.random.default_rng(0).normal([sensors(problem.solve(truth, angle)) for angle in (0, 0.1)], 0.002)
    estimate, probes = femda.identify(problem, sensors, readings, given={"angle": [0, 0.1]}), grid(3) * (2, 1)
    fields = map(femda.sensors.points(problem.scalars, probes), estimate.parameters()["stiffness"])
    return np.concatenate([*fields, estimate.predict_std(femda.sensors.points(problem.space, probes)).ravel()])


@pytest.mark.parallel
def test_ranks_agree():
    assert soft_spot_on(WORLD) == pytest.approx(soft_spot_on(MPI.COMM_SELF), rel=1e-5, abs=1e-7)


def test_a_loose_iteration_that_starts_from_the_last_solve_does_not_narrow_the_band():
    class Picard(Rod):
        def solve(self, heat):
            for _ in range(100):
                state = super().solve(heat=heat, left=1.0, k=self.conductivity)
                before, self.conductivity = (
                    self.conductivity,
                    (self.conductivity + 1 + 9 * (middle(state)[0] - 0.5)) / 2,
                )
                if abs(self.conductivity - before) < 1e-3:
                    break
            return state

        conductivity, parameters, quantities = 1.0, {"heat": (1.0, 9.0)}, None

    problem = Picard(WORLD)
    middle = femda.sensors.points(problem.space, [0.5])
    # The middle rises by r, where heat = 8 r (1 + 9 r). So r = 0.2 means a heat of 4.48, with the slope 36.8.
    with pytest.warns(femda.FemdaWarning, match="tighten the tolerances"):
        estimate = femda.identify(problem, middle, [0.7], 0.001)
    assert estimate.parameters()["heat"] == pytest.approx((4.48, 0.0368), rel=0.1)


@pytest.mark.parametrize("way", ["interpolated", "advanced", "two runs", "dates", "advanced by dates"])
def test_frames_find_their_states_by_their_times(way):
    class Plain(MovingHeater):
        def solve(self, **parameters):
            return MovingHeater.solve(twin, **parameters)

        advance = MovingHeater.advance if "advanced" in way else femda.Problem.advance

    twin, problem, true = MovingHeater(WORLD, 8, 9), Plain(WORLD, 8, 9), {"x": 0.3, "y": 0.6, "power": 1.5}
    problem.space, problem.pde, problem._state, problem._before = twin.space, twin.pde, twin._state, twin._before
    problem._place, problem._sizes, sensors = twin._place, twin._sizes, femda.sensors.points(twin.space, grid(3))
    whole, twin._steps = sensors(femda.Snapshots(twin.solve(**true))), 4 if "advanced" in way else 9
    times, readings = {
        "interpolated": ([0.25, 0.6], [(whole[2] + whole[3]) / 2, whole[6]]),
        "advanced": ([0.2, 0.5, 0.8], whole[[2, 5, 8]]),
        "two runs": ([0.2, 0.4, 0.1, 0.8], whole[[2, 4, 1, 8]]),
        "dates": (np.datetime64("2026-01-01") + np.array([0, 300, 700], "m8[ms]"), whole[[0, 3, 7]]),
    }[way.removeprefix("advanced by ")]
    found = femda.identify(problem, sensors, readings, 1e-4, times=times).parameters()
    assert {name: value for name, (value, _) in found.items()} == pytest.approx(true, abs=1e-4)
    with pytest.raises(femda.FemdaError, match=r"A solve gives \d states, but an experiment has 5 frames"):
        femda.identify(problem, sensors, whole[:5])
    if "advanced" not in way:
        with pytest.raises(femda.FemdaError, match=r"from 0 to 0\.8 s, but the frames from 0\.1 to 5 s"):
            femda.identify(problem, sensors, whole[:2], times=[0.1, 5])


def test_it_says_which_combination_the_readings_determine():
    problem, sensors = rod(heat=(1.0, 4.0), k=(0.5, 2.0))
    with pytest.warns(
        femda.FemdaWarning,
        match=r"heat, k: they see only (k / heat = 0\.(50|49)|heat / k = (2\.0|1\.9))",
    ):
        estimate = femda.identify(problem, sensors, read(), 0.002)
    assert estimate.predict(sensors) == pytest.approx(read(sigma=0), abs=0.003)


def test_a_parameter_that_is_known_roughly_passes_its_doubt_on():
    problem, sensors = rod(heat=(1.0, 4.0), k=(0.5, 2.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = femda.identify(problem, sensors, read(sigma=0), 1e-4, given={"k": (1.0, 0.05)}).parameters()
    assert found["k"] == pytest.approx((1, 0.05), rel=0.02) and found["heat"] == pytest.approx((2, 0.1), rel=0.02)


def test_a_quantity_follows_the_parameter_that_was_found():
    problem, sensors = rod(k=(0.5, 2.0), left=(0.5, 1.5))
    estimate = femda.identify(problem, sensors, read(k=1.7, left=1.2, sigma=0.001), 0.001)
    loss = estimate.internal.pipeline.quantities
    (value,), (deviation,) = estimate.predict(loss), estimate.predict_std(loss)
    assert abs(value - 1.7 * 1.2) < 3 * deviation and deviation < 0.05


def test_a_quantity_has_the_value_that_a_solve_gives_its_fixed_constant():
    problem, sensors = rod(k=1.7, left=(0.5, 1.5))
    problem.given["k"].value = 5.0
    model = femda.train(problem, 8)
    assert model.estimator(sensors)(read(k=1.7, left=1.2, sigma=0)).predict(model.quantities) == pytest.approx(
        [2.04], 1e-3
    )


def test_derived_fields_peaks_and_chances_come_from_the_same_posterior():
    problem, sensors = rod(heat=(1.0, 9.0), left=(0.0, 2.0))
    estimate, middle = femda.identify(problem, sensors, read(8.0), 0.002), femda.sensors.points(problem.space, [0.375])
    (value,), (deviation,), peak = estimate.predict(middle), estimate.predict_std(middle), estimate.peak("max(T)")
    assert peak.band[0] < 1.5625 < peak.band[1] and peak.std == pytest.approx(deviation, rel=0.2)
    assert estimate.exceeds(middle, value + deviation) == pytest.approx([scipy.stats.norm.sf(1)])
    slope, doubt = (own("gradient(T)") for own in (estimate.derived, estimate.derived_std))
    true = 3 - 8 * slope.function_space.tabulate_dof_coordinates()[:, 0]
    assert (np.abs(slope.x.array - true) < 3 * doubt.x.array).all() and doubt.x.array.max() < 0.02


def test_an_outlier_is_left_out_and_the_noise_is_found():
    problem, sensors = rod(heat=(1.0, 4.0), left=(0.0, 2.0))
    readings = np.random.default_rng(0).normal(read(sigma=0), 0.002, (4, 12))
    readings[2, 7] += 0.5
    with pytest.warns(femda.FemdaWarning, match="Outliers were left out, of sensor 7"):
        estimate = femda.identify(problem, sensors, readings)
    (heat, deviation), outliers = estimate.parameters()["heat"], np.argwhere(estimate.outliers).tolist()
    assert (
        outliers == [[2, 7]]
        and abs(heat - 2) < 3 * deviation
        and estimate.sigma.mean() == pytest.approx(0.002, rel=0.35)
    )


def test_nonlinear_sensors_serve():
    problem, sensors = rod(heat=(1.0, 4.0), left=(0.0, 2.0))
    radiance = femda.sensors.nonlinear(sensors, lambda T: (1 + T) ** 4)
    estimate = femda.identify(problem, radiance, (1 + read(3.0, left=0.4, sigma=0)) ** 4, 1e-4)
    assert [value for value, _ in estimate.parameters().values()] == pytest.approx([3, 0.4], abs=1e-4)
    assert estimate.predict(radiance) == pytest.approx(radiance(estimate.field()))


def test_a_value_beyond_its_range_wrong_units_and_too_few_steps_are_told_of(monkeypatch):
    problem, sensors = rod(heat=(1.0, 1.9))
    with pytest.warns(femda.FemdaWarning) as caught:
        femda.identify(problem, sensors, read(heat=1.91, sigma=0), 1e-3)
        femda.identify(problem, sensors, read() + 273.15)
        monkeypatch.setattr(gauss_newton, "MOST_STEPS", 1)
        problem, sensors = rod(k=(0.01, 9.0), left=(0.0, 2.0))
        estimate = femda.identify(problem, sensors, read(k=0.3, sigma=0), 1e-6)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "lies at the end of its range" in messages and "lie far from what the PDE gives" in messages
    assert "Gauss–Newton did not converge" in messages and not estimate.converged


@pytest.mark.filterwarnings("ignore:Skipped the solve")
def test_a_step_that_diverges_is_shortened():
    class Fragile(Rod):
        def solve(self, **values):
            if values["k"] < 0.29:
                raise femda.DivergedError("too soft")
            return super().solve(**values)

    problem = Fragile(WORLD)
    problem.parameters = {"heat": 2.0, "tilt": 0.0, "left": 1.0, "k": (0.01, 9.0)}
    with pytest.warns(femda.FemdaWarning, match="diverged, and were passed over"):
        estimate = femda.identify(problem, femda.sensors.points(problem.space, PLACES), read(k=0.3, sigma=0), 1e-3)
    assert estimate.parameters()["k"][0] == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ({}, {}, "nothing to identify"),
        ({"k": [1, 2, 3], "heat": (1.0, 3.0)}, {}, "'k' takes one of some values"),
        ({"heat": (1.0, 3.0)}, {"given": {"power": 1}}, "'power' cannot be given"),
        ({"heat": (1.0, 3.0)}, {"inputs": {"power": 1}}, "Inputs need the frames' `times`"),
        ({"heat": (1.0, 3.0)}, {"sigma": -1}, "`sigma` must be above zero"),
    ],
)
def test_bad_input_is_refused(parameters, options, message):
    problem, sensors = rod(**parameters)
    with pytest.raises(femda.FemdaError, match=message):
        femda.identify(problem, sensors, read(), **options)
