"""The static analysis against one dense solve for each of its hyperparameters."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from small_models import channels_at, model_of, noise_matrix

from femda.inference import hyperprior
from femda.inference.analysis.candidate import Candidate
from femda.inference.analysis.imputation import are_scattered, imputed, imputes
from femda.inference.analysis.likelihoods import Likelihoods
from femda.inference.analysis.static import StaticAnalysis
from femda.inference.hyperprior import MULTIPLICATIVE
from femda.inference.noise.covariance import DENSE, Covariance
from femda.inference.terms.loads import LoadPrior, Windows


def case(m, has_groups=False, n=3, k=5):
    """The model, its columns, and one frame."""
    rng = np.random.default_rng(m)
    channels = channels_at(0.015 * rng.random((m, 2)), rng)  # close enough for every correlation length
    design, error = rng.standard_normal((m, n)), rng.standard_normal((m, k))
    groups = 1.0 * (np.arange(m)[:, None] % 2 == np.arange(2 * has_groups))
    spectra = np.array([0.3 ** np.arange(k), 0.8 ** np.arange(k)])
    readings = design @ rng.standard_normal(n) + 0.05 * error[:, 1] + 0.03 * rng.standard_normal(m)
    return model_of(design, error, spectra, channels, groups), np.hstack([design, error, groups]), readings


def gaussian(analysis, grid, columns, index, size, stated=None):
    """One candidate's prior variances, and its noise's covariance, for g = 1."""
    model, scales, n = analysis.model, grid.table(stated)[0], len(analysis.model.prior.mean)
    spectrum = (
        model.spectra[grid.basis[index] % len(model.spectra)] * scales.error[index, size] / scales.inflations[size]
    )
    groups = np.full(columns.shape[1] - n - len(spectrum), analysis.group_sizes[grid.component[index]])
    noise = noise_matrix(grid.compressions[grid.covariance[index]].covariance, model.channels)
    return np.concatenate([np.ones(n), spectrum, groups]), scales.noise[index, size] * noise


def dense_posteriors(analysis, grid, columns, readings, stated):
    """For each hyperparameter: the log of prior times likelihood, and the posterior's mean and covariance."""
    scales, m = grid.table(stated)[0], len(readings)
    # Smaller noise is past what a dense solve resolves, and has no weight here.
    for index, size in np.argwhere((scales.noise > 1e-9) & (scales.log_prior > -np.inf)):
        variances, noise = gaussian(analysis, grid, columns, index, size, stated)
        marginal, nu, g = columns * variances @ columns.T + noise, scales.freedoms[size], scales.inflations[size]
        gain, squares = np.linalg.solve(marginal, columns * variances).T, readings @ np.linalg.solve(marginal, readings)
        # Student's squared distance follows Fisher's law, and is spread evenly over an ellipsoid.
        density = fisher(squares / g / m, m, nu) - np.log(g * m)
        density += scipy.special.gammaln(m / 2) - m / 2 * np.log(np.pi) + (1 - m / 2) * np.log(squares)
        covariance = (nu * g + squares) / (nu + m - 2) * (np.diag(variances) - gain @ columns * variances)
        yield scales.log_prior[index, size] + density - np.linalg.slogdet(marginal)[1] / 2, gain @ readings, covariance


def fisher(x, m, nu):
    return (
        m / 2 * np.log(m * x / nu)
        - np.log(x)
        - (m + nu) / 2 * np.log1p(m * x / nu)
        - scipy.special.betaln(m / 2, nu / 2)
    )


@pytest.mark.parametrize(
    ("m", "stated", "has_groups"), [(2, None, False), (6, None, True), (20, None, False), (20, 1e-5, False)]
)
def test_the_average_is_that_of_the_dense_solves(m, stated, has_groups):
    model, columns, readings = case(m, has_groups)
    ((_, average, _),) = (analysis := StaticAnalysis(model))(readings[:, None], stated)
    logs, means, covariances = map(
        np.array, zip(*dense_posteriors(analysis, average.grid, columns, readings, stated), strict=True)
    )
    mean = (weights := scipy.special.softmax(logs)) @ means
    covariance = (np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean))[:8, :8]
    frame, sizes = average.frame(0), np.sqrt(covariance.diagonal())

    # The bounds allow for the candidates that are pruned, and for the sizes that the dense solve leaves out.
    assert len(average.grid.compressions) == 15
    assert average.log_evidence[0] == pytest.approx(scipy.special.logsumexp(logs), abs=0.05)
    assert np.abs((frame.mean - mean[:8]) / sizes).max() < 0.02
    assert np.abs((frame.covariance - covariance) / np.outer(sizes, sizes)).max() < 0.08
    np.testing.assert_allclose(average.modes(0).covariance, frame.covariance[:3, :3], atol=1e-12)
    np.testing.assert_allclose(average.response(readings[:, None]), average.mean, atol=1e-12)
    others = np.random.default_rng(0).standard_normal((4, 8))
    np.testing.assert_allclose(
        average.variance(others[:, :3], others[:, 3:])[0], np.diag(others @ frame.covariance @ others.T)
    )


@pytest.mark.parametrize("stated", [None, 1e-30, 1e-4, 1e4])
@pytest.mark.parametrize("has_groups", [False, True])
def test_the_hyperprior_sums_to_one_and_has_the_odds_that_it_states(stated, has_groups):
    model, _, _ = case(6, has_groups)
    grid = StaticAnalysis(model).grid(tuple(model.covariances))
    weights = np.exp(grid.table(stated)[0].log_prior).sum(axis=1)
    assert (weights.sum(), weights[grid.shares == 0].sum()) == pytest.approx((1, hyperprior.NO_MODEL_ERROR))
    axes = {"noise": hyperprior.noise_axis(stated, 1e-4), **hyperprior.dynamics_axes(3, 50, True)}
    axes |= hyperprior.error_axes(1e3, ["error", "load"]) | hyperprior.group_axes(1e3)
    sums = [np.exp(axis.log_prior).sum() for axis in axes.values()] + [sum(t.values()) for t in hyperprior.BIAS_SIZES]
    assert sums == pytest.approx([1] * len(sums))


@pytest.mark.parametrize("m", [2, 6, 20])
@pytest.mark.parametrize("index", [0, 14, -33])
def test_leave_one_out_is_that_of_the_dense_precision(m, index):
    model, columns, readings = case(m)
    grid = (analysis := StaticAnalysis(model)).grid(tuple(model.covariances))
    variances, noise = gaussian(analysis, grid, columns, index, 20)
    precision, totals = np.linalg.inv(columns * variances @ columns.T + noise), grid.table(None)[0].totals
    misses, variances = Candidate(grid, index).leave_one_out(readings[:, None], totals[index, [20]])
    np.testing.assert_allclose(misses[:, 0], precision @ readings / precision.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(variances[:, 0], 1 / precision.diagonal(), rtol=1e-6)


def test_leave_one_out_takes_no_account_of_what_stands_in_the_gaps():
    model, columns, readings = case(20)
    grid, gaps = (analysis := StaticAnalysis(model)).grid(tuple(model.covariances)), np.arange(20) % 7 == 3
    variances, noise = gaussian(analysis, grid, columns, 14, 20)
    precision, totals = (
        np.linalg.inv((columns * variances @ columns.T + noise)[~gaps][:, ~gaps]),
        grid.table(None)[0].totals,
    )
    misses, variances = Candidate(grid, 14).leave_one_out(
        (readings + gaps)[:, None], totals[14, [20]], np.flatnonzero(gaps)
    )
    np.testing.assert_allclose(misses[~gaps, 0], precision @ readings[~gaps] / precision.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(variances[~gaps, 0], 1 / precision.diagonal(), rtol=1e-6)


def test_many_sensors_are_whitened_by_their_neighbours():
    rng = np.random.default_rng(0)
    channels, own = channels_at(0.5 * rng.random((DENSE, 2)), rng), Covariance(MULTIPLICATIVE, 0.04, 0.7)
    whitener, covariance = (
        own.whitener(channels),
        noise_matrix(own, channels) / np.outer(channels.floor, channels.floor),
    )
    whitened = whitener @ covariance @ whitener.T.toarray()
    np.testing.assert_allclose(whitened.diagonal(), 1, atol=1e-10)
    assert np.abs(whitened - np.eye(DENSE)).max() < 0.25 < np.corrcoef(covariance)[0, 1:].max()
    assert -2 * np.log(whitener.diagonal()).sum() == pytest.approx(np.linalg.slogdet(covariance)[1], abs=0.04 * DENSE)


def image(noise, has_error=True, across=36):
    """Many sensors on a grid, some cosines as the model error, and noise of this covariance."""
    rng, ticks = np.random.default_rng(1), (np.arange(across) + 0.5) / across
    places, waves = 0.6 * np.array([(x, y) for x in ticks for y in ticks]), np.array(list(np.ndindex(6, 6)))
    channels, error = channels_at(places, rng), np.cos(np.pi * places[:, None] / 0.6 * waves).prod(axis=2)
    design = np.exp(-((places[:, None] - rng.uniform(0.1, 0.5, (4, 2))) ** 2).sum(axis=2) / 0.02)
    spectra = np.array([(1 + (waves**2).sum(axis=1) / knee) ** -3.0 for knee in (2, 20)])
    scatter = np.linalg.cholesky(noise_matrix(noise, channels)) @ rng.standard_normal(len(places))
    readings = design @ rng.standard_normal(4) + has_error * 0.01 * error[:, 8] + 0.01 * scatter
    return model_of(design, error, spectra, channels, truncation=1e-8), np.hstack([design, error]), readings


NOISES = [Covariance(), Covariance(length=0.04, shared=0.7), Covariance(MULTIPLICATIVE)]


@pytest.mark.parametrize("has_error", [False, True])
@pytest.mark.parametrize("noise", NOISES)
def test_among_many_sensors_the_residuals_show_the_noises_covariance(noise, has_error):
    model, _, readings = image(noise, has_error)
    ((_, average, _),) = StaticAnalysis(model)(readings[:, None], None)
    assert model.is_dense and [own.covariance for own in average.grid.compressions] == [noise]
    assert np.sqrt(average.noise().sum()) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("share", [0.01, 0.06, 0.2])  # fewer gaps than columns, more, and enough for an iteration
@pytest.mark.parametrize(("noise", "index"), [(NOISES[0], 0), (NOISES[0], 14), (NOISES[1], 5), (NOISES[2], 12)])
def test_an_imputed_reading_is_its_mean_given_the_others(noise, index, share):
    model, columns, readings = image(Covariance())
    grid, floor = (analysis := StaticAnalysis(model)).grid((noise,)), model.channels.floor
    gaps, scales = np.random.default_rng(0).random(len(readings)) < share, grid.table(None)[0]
    whitener = noise.whitener(model.channels).toarray() / floor
    marginal = columns * gaussian(analysis, grid, columns, index, 20)[0] @ columns.T
    marginal += scales.noise[index, 20] * np.linalg.inv(whitener.T @ whitener)
    expected = marginal[gaps][:, ~gaps] @ np.linalg.solve(marginal[~gaps][:, ~gaps], readings[~gaps])
    scaled = readings * ~gaps / floor
    inside = scaled @ model.operator.basis.own
    Candidate(grid, index).impute(scaled, inside, np.flatnonzero(gaps), scales.totals[index, 20])
    np.testing.assert_allclose((scaled * floor)[gaps], expected, atol=1e-7)
    np.testing.assert_allclose(inside, scaled @ model.operator.basis.own, atol=1e-10)


@pytest.mark.parametrize("stated", [None, 1e-4])
@pytest.mark.parametrize("noise", NOISES)
def test_imputed_gaps_agree_with_factors_of_their_own(noise, stated):
    model, columns, readings = image(noise)
    whole, gaps = StaticAnalysis(model), np.random.default_rng(0).random(len(readings)) < 0.1
    (readings[gaps],) = imputed(whole, np.where(gaps, np.nan, readings)[:, None], stated, False)
    ((_, quick, _),) = whole(readings[:, None], stated, gaps[:, None])
    ((_, own, _),) = StaticAnalysis(model.subset(~gaps))(readings[~gaps, None], stated)
    deviations, theirs = (np.sqrt(each.variance(columns[:, :4], columns[:, 4:])[0]) for each in (own, quick))
    assert np.sqrt(np.mean((columns @ (quick.mean - own.mean)[0] / deviations) ** 2)) < 0.1
    np.testing.assert_allclose(theirs, deviations, rtol=0.06)
    hole = np.linalg.norm(model.channels.places - 0.3, axis=1) < 0.22
    assert are_scattered(model, gaps) and not are_scattered(model, hole)


@pytest.mark.parametrize("noise", NOISES)
def test_imputed_gaps_agree_with_factors_of_their_own_among_two_hundred_sensors(noise):
    model, columns, readings = image(noise, across=14)
    whole, gaps = StaticAnalysis(model), np.random.default_rng(0).random(len(readings)) < 0.05
    assert imputes(model) and not model.is_dense and are_scattered(model, gaps)
    (readings[gaps],) = imputed(whole, np.where(gaps, np.nan, readings)[:, None], None, False)
    ((_, quick, _),) = whole(readings[:, None], None, gaps[:, None])
    ((_, own, _),) = StaticAnalysis(model.subset(~gaps))(readings[~gaps, None], None)
    deviations, theirs = (np.sqrt(each.variance(columns[:, :4], columns[:, 4:])[0]) for each in (own, quick))
    assert np.sqrt(np.mean((columns @ (quick.mean - own.mean)[0] / deviations) ** 2)) < 0.2
    assert np.linalg.norm(theirs - deviations) < 0.1 * np.linalg.norm(deviations)


@pytest.mark.parametrize("stated", [None, 1e-4])
@pytest.mark.parametrize("noise", NOISES)
def test_a_first_look_in_single_precision_changes_nothing(noise, stated, monkeypatch):
    model, columns, readings = image(noise, across=14)
    frames = readings[:, None] + np.geomspace(1e-3, 0.1, 8) * np.random.default_rng(0).standard_normal((196, 8))

    def moments():
        found = np.empty((2, 8, 196))
        for own, average, _ in StaticAnalysis(model)(frames, stated):
            found[:, own] = average.mean @ columns.T, average.variance(columns[:, :4], columns[:, 4:])
        return found

    mean, variance = moments()
    monkeypatch.setattr(Likelihoods, "plausible", lambda self: self.everything)
    full_mean, full_variance = moments()
    assert np.abs((mean - full_mean) / full_variance**0.5).max() < 1e-7
    np.testing.assert_allclose(variance, full_variance, rtol=1e-7)


def test_a_load_in_a_window_has_the_dense_posterior():
    """Of 12 responses, the first three are a window's; 4 smooth functions follow."""
    rng, m = np.random.default_rng(0), 30
    design, error = rng.standard_normal((m, 2)), rng.standard_normal((m, 16))
    windows = Windows(np.arange(12).reshape(4, 3), rng.uniform(0.3, 1, (4, 3)), 0.1)
    loads = LoadPrior(np.full(12, 1 / 12), np.eye(12) + 0.01 * rng.standard_normal((12, 12)), [windows])
    channels = channels_at(rng.random((m, 2)), rng)
    model = replace(model_of(design, error, np.r_[np.zeros(12), 0.5 ** np.arange(4)][None], channels), loads=loads)
    readings = design @ [1, -1] + error[:, :3] @ [0.2, -0.1, 0.15] + 0.01 * rng.standard_normal(m)
    ((_, average, _),) = StaticAnalysis(model)(readings[:, None], None)
    grid, columns, posteriors = average.grid, np.hstack([design, error]), []
    assert grid.window == (0, 0) and average.chance_of_load(0) > 0.99

    scales, factor = grid.table(None)[0], loads.factor(0, 0)
    local = scipy.linalg.block_diag(
        factor @ factor.T + hyperprior.ELSEWHERE * np.diag(loads.spectrum), np.zeros((4, 4))
    )
    for index, size in np.argwhere((scales.noise > 1e-9) & (scales.log_prior > -np.inf) & grid.is_load[:, None]):
        prior, nu = scipy.linalg.block_diag(np.eye(2), scales.error[index, size] * local), scales.freedoms[size]
        noise = scales.noise[index, size] * noise_matrix(grid.compressions[grid.covariance[index]].covariance, channels)
        marginal = columns @ prior @ columns.T + noise
        gain, squares = np.linalg.solve(marginal, columns @ prior).T, readings @ np.linalg.solve(marginal, readings)
        log = scales.log_prior[index, size] + scipy.stats.multivariate_t(
            shape=marginal, df=nu, allow_singular=True
        ).logpdf(readings)
        posteriors.append((log, gain @ readings, (nu + squares) / (nu + m - 2) * (prior - gain @ columns @ prior)))
    logs, means, covariances = map(np.array, zip(*posteriors, strict=True))
    mean = (weights := scipy.special.softmax(logs)) @ means
    variances = (np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean)).diagonal()[:14]
    assert np.abs(average.mean[0] - mean)[:14].max() < 0.01 * variances.min() ** 0.5
    np.testing.assert_allclose(average.frame(0).covariance.diagonal()[:14], variances, rtol=0.03)
    np.testing.assert_allclose(average.variance(np.eye(14, 2), np.eye(14, 16, -2))[0], variances, rtol=0.03)
