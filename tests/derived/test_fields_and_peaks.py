"""Derived fields against closed forms, and their error bars against samples."""

import csv
import warnings

import numpy as np
import pytest
import ufl
from mpi4py import MPI

import femda

# isort: split
from dolfinx import fem, mesh

from support import WORLD, command, grid, refusal, square, write_table

pytestmark = pytest.mark.parallel


class Slab(femda.Problem):
    """T = heat / k · x² + tilt · y, so the flux is −(2 heat x, k tilt)."""

    parameters = {"k": (1.0, 2.0), "heat": (1.0, 3.0), "tilt": (-1.0, 1.0)}
    fields, length_unit, parameter_units, sigma = {"T": "K"}, "m", {"k": "W/(m K)"}, 0.01
    regions = {"right": lambda x: x[0] > 1 - 1e-9, "lower": lambda x: x[1] < 0.5 + 1e-9}
    quantities = {"hottest": "max(T)", "coolest right": "min(T, right)"}
    derived = {
        "flux [W/m²]": lambda T, k: -k * ufl.grad(T),
        "outflow": (lambda T: -ufl.dot(ufl.grad(T), ufl.FacetNormal(T.function_space.mesh)), "right"),
        "above freezing": lambda T: T - 273.15 * ufl.SpatialCoordinate(T.function_space.mesh)[0],
        "strength": "magnitude(flux)",
    }

    def __init__(self, comm, shape="triangle"):
        self.space = square(4, ("Lagrange", 2), comm, shape)
        self.sensors = femda.sensors.points(self.space, grid(3))
        self.k, self.twice = fem.Constant(self.space.mesh, 0.0), fem.Constant(self.space.mesh, 0.0)

    def solve(self, k, heat, tilt):
        self.k.value, self.twice.value = k, 2 * k
        state = fem.Function(self.space)
        state.interpolate(lambda x: heat / k * x[0] ** 2 + tilt * x[1])
        return state


def values(function):
    """The places and values of all ranks' nodes."""
    space = function.function_space
    count = space.dofmap.index_map.size_local
    both = np.hstack([space.tabulate_dof_coordinates(), function.x.array.reshape(-1, space.dofmap.bs)])[:count]
    both = np.vstack(WORLD.allgather(both))
    return both[:, :3].T, both[:, 3:]


def estimated(model, noise=0.0, **options):
    x, y = model.sensors.positions.T
    return model.estimator(**options)(np.random.default_rng(0).normal(1.5 * x**2 + 0.4 * y, noise))


@pytest.fixture(scope="module")
def model():
    return femda.train(Slab(WORLD), modes=2)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_fields_match_closed_forms_after_saving(folder, shape):
    femda.save(femda.train(Slab(WORLD, shape), modes=2), folder / "slab.h5")
    model = femda.load(folder / "slab.h5")
    assert (model.derived, model.peaks) == (
        ["flux", "outflow", "above freezing", "strength"],
        ["hottest", "coolest right"],
    )
    estimate = estimated(model, sigma=1e-7)
    (x, y, _), gradient = values(estimate.derived("gradient(T)"))
    np.testing.assert_allclose(gradient, np.column_stack([3 * x, 0.4 + 0 * x]), atol=1e-5)
    (x, y, _), outflow = values(estimate.derived("outflow"))
    assert np.allclose(x, 1) and len(np.unique(y.round(9))) >= 5
    np.testing.assert_allclose(outflow, -3, atol=1e-5)
    (x, y, _), above = values(estimate.derived("Above_Freezing"))
    np.testing.assert_allclose(above[:, 0], 1.5 * x**2 + 0.4 * y - 273.15 * x, atol=1e-5)
    for name, (value, place) in {
        "hottest": (1.9, (1, 1)),
        "coolest right": (1.5, (1, 0)),
        "max(T, lower)": (1.7, (1, 0.5)),
    }.items():
        peak = estimate.peak(name)
        assert (peak.value, peak.position, peak.unit) == (pytest.approx(value, abs=1e-5), pytest.approx(place), "K")


def test_a_parameter_that_the_readings_cannot_tell_widens_the_band(model):
    """Only heat / k = 1.5 is seen. So k is anywhere from 1 to 2, and the flux at x = 1 from 3 to 6."""
    estimate = estimated(model, sigma=1e-7)
    (x, _, _), flux = values(estimate.derived("flux_x"))
    std = values(estimate.derived_std("flux_x"))[1]
    assert -flux[x == 1] == pytest.approx(4.5, abs=0.4)
    assert std[x == 1] == pytest.approx(3 / 12**0.5, rel=0.25)
    assert values(estimate.derived_std("gradient(T)"))[1].max() < 1e-4
    with pytest.warns(
        femda.FemdaWarning, match=r"identify the parameter\(s\) k, heat: they see only heat / k = 1\.[45]"
    ):
        assert estimate.parameters()["tilt"][0] == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize("style", ["set", "computed", "test function", "solution", "method"])
def test_every_way_to_declare_gives_the_same_field(model, style):
    class Other(Slab):
        quantities = None

        def derived(self, T=None, k=None):
            return {
                "flux": {
                    "set": lambda T: -self.k * ufl.grad(T),
                    "computed": lambda T: -self.twice / 2 * ufl.grad(T),
                    "test function": -self.k * ufl.grad(ufl.TestFunction(self.space)),
                    "solution": -self.k * ufl.grad(fem.Function(self.space)),
                    "method": -k * ufl.grad(T),
                }[style]
            }

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        other = femda.train(Other(WORLD), modes=2)
    assert ["solved once more" in str(warning.message) for warning in caught] == [True] * (style == "computed")
    np.testing.assert_allclose(*(values(estimated(m).derived("flux"))[1] for m in (model, other)), atol=1e-8)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda T: T**2, "not linear"),
        (lambda T: ufl.conditional(T > 373, 2 * T, T), "not linear"),
        (lambda T: ufl.div(ufl.grad(T)), "second derivatives"),
        (lambda T: T * ufl.dx, "without dx"),
        (lambda T: T * ufl.FacetNormal(T.function_space.mesh), "Name its boundary"),
        (lambda T: T / ufl.SpatialCoordinate(T.function_space.mesh)[0], "NaN or infinite"),
        (lambda T, conductivity: T, "cannot take conductivity"),
        ((lambda T: T, "left"), "no region 'left'"),
        ((lambda T: T, "middle"), "outer facets"),
        ("von_mises(T)", "tensor"),
        ("magnitude(wrong)", "refers to itself"),
        ("sqrt(T)", "no function sqrt"),
    ],
)
def test_a_bad_declaration_is_named(entry, message):
    problem = Slab(WORLD)
    problem.derived, problem.regions = {"wrong": entry}, Slab.regions | {"middle": lambda x: np.isclose(x[1], 0.5)}
    with pytest.raises(femda.FemdaError, match=message):
        femda.train(problem, 8, modes=2)


def test_an_older_problems_members_of_the_same_names_do_no_harm():
    problem = Slab(WORLD)
    problem.derived, problem.regions, problem.quantities = [1.0], {"steel": 3}, None
    with pytest.warns(femda.FemdaWarning, match="left out"):
        assert femda.train(problem, 8, modes=2).derived == []


def test_invariants_match_numpy_in_three_dimensions():
    space, rng = (
        fem.functionspace(mesh.create_unit_cube(WORLD, 2, 2, 2), ("Lagrange", 1, (3,))),
        np.random.default_rng(0),
    )

    def state(matrix):
        result = fem.Function(space)
        result.interpolate(lambda x: matrix @ x)
        return result

    model, matrix = femda.train(femda.Snapshots(map(state, rng.normal(size=(20, 3, 3))))), rng.normal(size=(3, 3))
    sensors, strain = femda.sensors.points(space, rng.random((5, 3))), (matrix + matrix.T) / 2
    estimate, roots = (
        model.estimator(sensors, regularization=np.inf)(sensors(state(matrix))),
        np.linalg.eigvalsh(strain),
    )
    expected = {
        "gradient(u)": matrix.ravel(),
        "principal(strain(u))": roots[::-1],
        "principal_3(gradient(u))": roots[0],
        "von_mises(strain)": np.sqrt(np.sum((roots - np.roll(roots, 1)) ** 2) / 2),
        "curl(u)": (matrix - matrix.T)[[2, 0, 1], [1, 2, 0]],
        "divergence(u)": np.trace(matrix),
        "gradient(u)_xz": matrix[0, 2],
    }
    for formula, value in expected.items():
        found = values(estimate.derived(formula))[1]
        np.testing.assert_allclose(found, np.broadcast_to(value, found.shape), atol=1e-8, err_msg=formula)


def test_values_by_cell_have_a_gradient():
    space = square(6, ("DG", 0))

    def plane(a, b):
        state = fem.Function(space)
        state.interpolate(lambda x: a * x[0] + b * x[1])
        return state

    model = femda.train(femda.Snapshots(plane(*ab) for ab in np.random.default_rng(0).normal(size=(6, 2))))
    sensors = femda.sensors.points(space, grid(2) + 0.03)
    estimate = model.estimator(sensors, regularization=np.inf)(sensors(plane(0.7, -0.2)))
    assert np.allclose(values(estimate.derived("gradient(u)"))[1], [0.7, -0.2])


@pytest.mark.parametrize("options", [{"sigma": None}, {"sigma": 0.002}, {"regularization": 0.1}, {"regularization": 0}])
def test_samples_have_the_fields_mean_and_deviation(model, options):
    estimate = estimated(model, 0.01, **options)
    samples, std = estimate.samples(1500), values(estimate.std())[1]
    drawn = np.array([values(sample)[1] for sample in samples])
    assert np.abs((drawn.mean(axis=0) - values(estimate.field())[1]) / std).max() < 4.5 / 1500**0.5
    np.testing.assert_allclose(drawn.std(axis=0), std, rtol=4.5 / 3000**0.5)

    hottest, peak = drawn.max(axis=(1, 2)), estimate.peak("hottest")
    assert 0.93 < np.mean((peak.band[0] < hottest) & (hottest < peak.band[1])) < 0.995
    assert estimate.exceeds("hottest", np.quantile(hottest, 0.7)) == pytest.approx(0.3, abs=0.07)
    middle = model.sensors[4]
    readings = np.array([middle(sample) for sample in samples])
    assert estimate.exceeds(middle, np.quantile(readings, 0.8)) == pytest.approx([0.2], abs=0.05)
    plate = femda.sensors.heat_flux(model.space, [(1.0, 0.125)], 1.0)
    (_, y, _), outflow = values(estimate.derived_std("outflow"))
    ends = np.sort(outflow[y < 0.26, 0])  # the plate reads the mean of a facet's two ends
    assert 0.3 * ends[0] < np.std([plate(sample) for sample in samples]) < 1.1 * ends[-1]


@pytest.mark.parametrize("options", [{}, {"regularization": 0.1}])
def test_samples_and_peaks_are_those_of_one_rank(options):
    def drawn(comm):
        model = femda.train(Slab(comm, "quadrilateral"), modes=2, groups=1)
        estimate = estimated(model, 0.02, **options)
        samples = [model.sensors(sample) for sample in estimate.samples(3, seed=5)]
        assert not np.allclose(samples[0], model.sensors(estimate.samples(1)[0]))
        return np.append(samples, estimate.peak("max(strength)").band)

    np.testing.assert_allclose(drawn(WORLD), drawn(MPI.COMM_SELF), rtol=1e-6)


def test_the_command_reports_peaks_limits_and_parameters(model, folder):
    femda.save(model, folder / "slab.h5")
    x, y = model.sensors.positions.T
    frames = np.outer([1.0, 1.5, 2.0], x**2) + 0.4 * y
    log = write_table(folder / "log.csv", **dict(zip(model.sensors.names, frames.T, strict=True)))
    words = "estimate", folder / "slab.h5", log, "-o", folder / "out", "--frames", "1"
    summary = command(*words, "--limit", "hottest>1.9", "--limit", "min(T) < -1", "--derived", "gradient(T)")
    assert summary["peaks"]["hottest"]["band"][0] < 1.9 < summary["peaks"]["hottest"]["band"][1]
    assert summary["limits"]["hottest > 1.9"] == {
        "probability": pytest.approx(0.5, abs=0.1),
        "highest": 1,
        "frame_of_highest": 2,
    }
    assert summary["parameters"]["k"]["unit"] == "W/(m K)" and not summary["parameters"]["k"]["identified"]
    assert list(summary["combinations"]) == ["heat / k"]
    rows = list(csv.DictReader((folder / "out/frames.csv").read_text().splitlines()))
    for name, expected in {
        "hottest [K]": [1.4, 1.9, 2.4],
        "P(hottest > 1.9)": [0, 0.5, 1],
        "P(min(T) < -1)": 0,
        "tilt": 0.4,
    }.items():
        np.testing.assert_allclose([float(row[name]) for row in rows], expected, atol=0.1)
    assert rows[1]["not identified"] == "k; heat"
    written = {path.stem for path in (folder / "out").glob("*.pvd")}
    assert {"flux", "flux_std", "outflow", "strength_std", "gradient_T"} <= written
    assert "not understood" in refusal(*words, "--limit", "coldest>3")
    assert "several components" in refusal(*words, "--peak", "max(flux)")
