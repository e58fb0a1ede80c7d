import numpy as np
import pytest

import femda
from femda.noise import Aliased, Calibrated, Custom, Gain, Simulator

from support import errors

pytestmark = pytest.mark.parallel


def test_example_1(sine):
    readings = 1.1 * sine.ideal + sine.scatter
    assert errors(femda.PBDW(*sine.spaces)(readings), sine.truths).mean() == pytest.approx(0.1, abs=0.005)
    paper = errors(femda.BPBDW(*sine.spaces, Gain(0.1), corrections=1, regularization=0)(readings), sine.truths)
    assert paper.mean() <= 0.02
    assert paper.max() <= 0.05
    for alpha in (0.1, 0.2):
        estimate = femda.BPBDW(*sine.spaces, Gain(alpha))((1 + alpha) * sine.ideal + sine.scatter)
        assert errors(estimate, sine.truths).mean() <= 0.009


@pytest.mark.parametrize(("corrections", "left"), [(0, 0.2), (1, -(0.2**2)), (2, 0.2**3), (None, 0)])
def test_each_of_the_papers_steps_leaves_one_more_power_of_alpha(sine, corrections, left):
    estimate = femda.BPBDW(*sine.spaces, Gain(0.2), corrections, regularization=0)(1.2 * sine.ideal[0])
    np.testing.assert_allclose(sine.model.sensors(estimate.field()), (1 + left) * sine.ideal[0], atol=1e-10)
    assert estimate.iterations == (corrections or 0)


@pytest.mark.parametrize("alpha", [-0.5, 0.3, 1.0, 2.0])
@pytest.mark.parametrize(
    "options", [{"regularization": 0}, {"regularization": 3.0, "bounds": True}, {}, {"sigma": 0.015}]
)
def test_the_iteration_converges_to_the_closed_form(sine, alpha, options):
    readings = ((1 + alpha) * sine.ideal + 0.05 + sine.scatter)[:4]
    readings[1, 7] = np.nan
    iterated = femda.BPBDW(*sine.spaces, Custom(lambda y: (1 + alpha) * y + 0.05), **options)(readings)
    closed = femda.BPBDW(*sine.spaces, Gain(alpha, 0.05), **options)(readings)
    assert iterated.converged.all()
    assert (iterated.iterations > 0).all()
    np.testing.assert_allclose(iterated.coefficients, closed.coefficients, atol=1e-8)


GAINS = np.linspace(0.5, 3, 25)
BIASES = {
    "saturating": lambda y: 3 * np.tanh(y / 2),
    "cubic": lambda y: y + 0.3 * y**3,
    "uneven": lambda y: GAINS * y,
    "crosstalk": lambda y: y + 0.4 * np.roll(y, 1),
}


@pytest.mark.parametrize("bias", BIASES.values(), ids=BIASES)
def test_any_smooth_bias_is_undone(sine, bias):
    ideal = sine.ideal[:4]
    readings = np.array([bias(row) for row in ideal])
    exact = femda.BPBDW(*sine.spaces, Custom(bias), regularization=0)(readings)
    np.testing.assert_allclose(exact.predict(sine.model.sensors), ideal, atol=1e-8)
    default = femda.BPBDW(*sine.spaces, Custom(bias))(readings + sine.scatter[:4])
    assert errors(default, femda.Snapshots(sine.truths[k] for k in range(4))).mean() < 0.012


def test_readings_that_no_state_gives_are_reported(sine):
    with pytest.warns(femda.FemdaWarning, match="did not converge for frame 0"):
        estimate = femda.BPBDW(*sine.spaces, Custom(np.tanh), regularization=0)(np.full(25, 1.5))
    assert not estimate.converged


def test_a_simulator_is_averaged_and_repeats():
    noise = Simulator(lambda y, rng: y * rng.lognormal(0, 0.5, y.shape), samples=20_000)
    np.testing.assert_allclose(noise.expected([1.0, 2.0]), np.exp(0.125) * np.array([1, 2]), rtol=0.01)
    assert noise.sample([1.0], seed=1) == noise.sample([1.0], seed=1) != noise.sample([1.0], seed=2)


def test_calibration_learns_a_state_dependent_bias_and_the_scatter(sine):
    rng, sigma = np.random.default_rng(1), np.linspace(0.005, 0.02, 25)

    def measure(true):
        return true * np.linspace(0.8, 1.3, 25) + 0.1 * true**2 + sigma * rng.standard_normal(true.shape)

    true = rng.uniform(-2, 2, (200, 25))
    noise = Calibrated(true, measure(true))
    np.testing.assert_allclose(noise.sigma, sigma, rtol=0.2)
    assert errors(femda.BPBDW(*sine.spaces, noise)(measure(sine.ideal)), sine.truths).mean() < 0.009
    shared = Calibrated(true[:, 0], 1.2 * true[:, 0] - 0.3)
    assert shared.expected([10.0, 0.0]) == pytest.approx([11.7, -0.3])


@pytest.mark.parametrize(
    "noise",
    [
        Gain(GAINS - 1, 0.1, sigma=0.02),
        Aliased(1.2, Gain(0.1)),
        Calibrated(np.linspace(-3, 3, 30), np.sinh(np.linspace(-1.5, 1.5, 30))),
    ],
)
def test_noise_models_that_are_data_are_stored(sine, folder, noise):
    model = femda.Model(sine.model.background, sine.model.product, sine.model.sensors, noise=noise)
    femda.save(model, folder / "model.h5")
    readings = noise.sample(sine.ideal[:3], seed=0)
    estimate = femda.load(folder / "model.h5").estimator()(readings)
    np.testing.assert_allclose(estimate.coefficients, model.estimator()(readings).coefficients, atol=1e-8)
    np.testing.assert_allclose(
        estimate.predict(femda.sensors.points(estimate.field().function_space, [0.0])), 0, atol=0.1
    )


def test_a_noise_model_that_is_code_is_missed_aloud(sine, folder):
    with pytest.warns(femda.FemdaWarning, match="cannot hold"):
        femda.save(femda.Model(sine.model.background, sine.model.product, noise=Custom(np.sin)), folder / "model.h5")
    with pytest.warns(femda.FemdaWarning, match="could not store"):
        assert femda.load(folder / "model.h5").noise is None


def test_bad_noise_models_are_named(sine):
    cases = {
        "for 3 sensors": Gain([0.1, 0.2, 0.3]),
        "returns shape": Custom(lambda y: y[:2]),
        "NaN": Custom(np.log),
        "femda.noise": 0.1,
    }
    for message, noise in cases.items():
        with pytest.raises(femda.FemdaError, match=message):
            femda.BPBDW(*sine.spaces, noise)(sine.ideal[0])
