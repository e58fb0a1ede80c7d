"""The default's algebra against one dense Gaussian solve for each of its nodes."""

import numpy as np
import pytest
import scipy.special
import scipy.stats

from femda.inference import scatter
from femda.inference.gaps import Downdate, Gapped, Node, are_scattered
from femda.inference.interpolation import interpolation_weights
from femda.inference.mixture import Mixture
from femda.inference.scatter import Channels, Shape
from femda.inference.structure import Structure


def channels_at(places, rng):
    m = len(places)
    return Channels(places, np.ones((m, 1)), rng.uniform(1, 2, m), rng.uniform(0, 3, m), np.zeros(m, dtype=int))


def noise_covariance(shape, channels):
    distances = np.linalg.norm(channels.places - channels.places[:, None], axis=2)
    local = np.sqrt((1 - shape.share) * channels.floor**2 + shape.share * channels.signal**2)
    alike = shape.alike * np.exp(-distances / shape.reach) if shape.reach else 0
    regional = shape.gain * np.outer(channels.signal, channels.signal) * np.exp(-distances / 0.3)
    return np.outer(local, local) * (alike + (1 - shape.alike) * np.eye(len(local))) + regional


def case(m, n=3, k=5):
    rng = np.random.default_rng(m)
    channels = channels_at(0.015 * rng.random((m, 2)), rng)  # close enough for every shape of noise
    design, update = rng.standard_normal((m, n)), rng.standard_normal((m, k))
    spectra = np.array([0.3 ** np.arange(k), 0.8 ** np.arange(k)])
    readings = design @ rng.standard_normal(n) + 0.05 * update[:, 1] + 0.03 * rng.standard_normal(m)
    return design, update, spectra, channels, readings


def dense_nodes(mixture, design, update, spectra, channels, readings, stated):
    """The log of each node's prior times likelihood, and its posterior's mean and covariance."""
    columns, m = np.hstack([design, update]), len(readings)
    for hypothesis in mixture.hypotheses:
        nodes, noise = hypothesis.table(stated).nodes, noise_covariance(hypothesis.shape, channels)
        for level, node in np.ndindex(nodes.totals.shape):
            if nodes.noise[level, node] < 1e-13:  # past what a dense solve resolves, and of no weight here
                continue
            spectrum = spectra[(level - 1) // 12] * nodes.update[level, node]
            prior = np.diag(np.append(np.ones(design.shape[1]), spectrum))
            marginal = columns @ prior @ columns.T + nodes.noise[level, node] * noise
            gain, squares = np.linalg.solve(marginal, columns @ prior).T, readings @ np.linalg.solve(marginal, readings)
            if node < nodes.found:
                freedoms = np.array([20, 1.5])
                logs = np.log([0.99, 0.01]) + scipy.stats.f.logpdf(squares / m, m, freedoms) - np.log(m)
                logs += (1 - m / 2) * np.log(squares) + scipy.special.gammaln(m / 2) + m / 2 * np.log(2)
                g = scipy.special.softmax(logs) @ ((freedoms + squares) / np.maximum(freedoms + m - 2, 1))
                score = scipy.special.logsumexp(logs)
                score -= (m + 2) * np.log(max((stated or 0) / (g * nodes.noise[level, node]), 1))
            else:
                g = stated / nodes.noise[level, node]
                score = -(squares / g + m * np.log(g)) / 2
            score += np.log(hypothesis.shape.odds) + nodes.log_prior[level, node] - np.linalg.slogdet(marginal)[1] / 2
            yield score, gain @ readings, g * (prior - gain @ columns @ prior)


@pytest.mark.parametrize(("m", "stated"), [(6, None), (20, None), (20, 1e-5)])
def test_moments_are_those_of_the_dense_mixture(m, stated):
    *model, readings = case(m)
    mixture = Mixture(np.hstack(model[:2]), *model[2:], truncation=1e-4)
    average = mixture.weigh(readings[:, None], stated)
    scores, means, covariances = map(np.array, zip(*dense_nodes(mixture, *model, readings, stated), strict=True))
    weights = scipy.special.softmax(scores)
    mean = weights @ means
    covariance = np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean)

    assert len(mixture.hypotheses) == 6
    assert average.log_evidence[0] == pytest.approx(scipy.special.logsumexp(scores), abs=1e-4)
    np.testing.assert_allclose(average.mean[:, 0], mean, atol=1e-6)
    np.testing.assert_allclose(average.covariance(), covariance, atol=1e-4 * covariance.max())
    np.testing.assert_allclose(average.covariance(modes_only=True), average.covariance()[:, :3], atol=1e-12)
    np.testing.assert_allclose(mixture.held(average, readings[:, None]), average.mean, atol=1e-12)
    others = np.random.default_rng(0).standard_normal((4, 8))
    variance = average.variance(others[:, :3], others[:, 3:])[0]
    np.testing.assert_allclose(variance, np.diag(others @ covariance @ others.T), rtol=1e-3)


@pytest.mark.parametrize("m", [2, 6, 20])
@pytest.mark.parametrize(("shape", "level"), [(0, 0), (0, 17), (-2, 5)])
def test_leave_one_out_is_that_of_the_dense_precision(m, shape, level):
    design, update, spectra, channels, readings = case(m)
    hypothesis = Mixture(np.hstack([design, update]), spectra, channels, 1e-4).hypotheses[shape]
    nodes, node = hypothesis.table(None).nodes, 20
    marginal = design @ design.T + update * spectra[(level - 1) // 12] * nodes.update[level, node] @ update.T
    precision = np.linalg.inv(marginal + nodes.noise[level, node] * noise_covariance(hypothesis.shape, channels))
    misses, variances = hypothesis.at(level).leave_one_out(readings[:, None], nodes.totals[level, [node]])
    np.testing.assert_allclose(misses[:, 0], precision @ readings / precision.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(variances[:, 0], 1 / precision.diagonal(), rtol=1e-6)


def test_many_sensors_are_whitened_by_their_neighbours():
    rng = np.random.default_rng(0)
    channels, shape = channels_at(0.4 * rng.random((scatter._MOST_EXACT + 200, 2)), rng), Shape(1, 0.1, 0.03, 0.6, 0.1)
    (whitener, log_determinant), covariance = shape.whitener(channels), noise_covariance(shape, channels)
    whitened = whitener @ covariance @ whitener.T.toarray()
    np.testing.assert_allclose(whitened.diagonal(), 1, atol=1e-10)
    assert np.abs(whitened - np.eye(len(whitened))).max() < 0.25 < np.corrcoef(covariance)[0, 1:].max()
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1], abs=0.04 * len(whitened))


@pytest.mark.parametrize("span", [[[1, 0], [0, 1]], [[1, 2]]])
def test_interpolation_is_exact_for_a_plane_also_along_a_line_of_repeated_sensors(span):
    rng, dim = np.random.default_rng(0), len(span)
    corners = np.array(list(np.ndindex(*[2] * dim)), dtype=float)
    known, wanted = np.vstack([corners, corners, rng.random((9, dim))]) @ span, rng.random((5, dim)) @ span
    weights = interpolation_weights(channels_at(known, rng), channels_at(np.vstack([wanted, 9 * known[-10]]), rng))
    np.testing.assert_allclose(weights @ (known @ [2, -3] + 1), np.vstack([wanted, known[-10]]) @ [2, -3] + 1)


def test_structure_tells_a_wave_from_noise():
    rng = np.random.default_rng(0)
    channels = channels_at(rng.random((200, 2)), rng)
    for wave in (0, 2):
        structure = Structure(channels)
        structure.add(rng.standard_normal((1, 200)) + wave * np.sin(9 * channels.places[:, 0]))
        assert structure.stands_out(least_size=0.3) == bool(wave)


def film(noise, seed=0, across=36):
    """Many sensors on a grid, some cosines as modes and update, and noise of this shape."""
    rng, ticks = np.random.default_rng(seed), (np.arange(across) + 0.5) / across
    places = 0.6 * np.array([(x, y) for x in ticks for y in ticks])
    channels = channels_at(places, rng)
    waves = np.array(list(np.ndindex(6, 6)))
    update = np.cos(np.pi * places[:, None] / 0.6 * waves).prod(axis=2)
    design = np.exp(-((places[:, None] - rng.uniform(0.1, 0.5, (4, 2))) ** 2).sum(axis=2) / 0.02)
    spectra = np.array([(1 + (waves**2).sum(axis=1) / knee) ** -3.0 for knee in (2, 20)])
    scatter_ = np.linalg.cholesky(noise_covariance(noise, channels)) @ rng.standard_normal(len(places))
    readings = design @ rng.standard_normal(4) + seed * 0.01 * update[:, 8] + 0.01 * scatter_
    return np.hstack([design, update]), spectra, channels, readings


NOISES = [Shape(1), Shape(1, 0, 0.03, 0.6), Shape(1, 0.98), Shape(1, 0, 0.03, 0.15)]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("noise", NOISES)
def test_screening_the_shapes_of_noise_changes_no_answer(noise, seed):
    columns, spectra, channels, readings = film(noise, seed)
    mixture = Mixture(columns, spectra, channels, 1e-8)
    assert mixture.is_dense
    quick, mixture.is_dense = mixture.weigh(readings[:, None], None), False
    whole = mixture.weigh(readings[:, None], None)
    np.testing.assert_allclose(quick.mean, whole.mean, atol=1e-8)
    np.testing.assert_allclose(quick.covariance(), whole.covariance(), atol=1e-6 * whole.covariance().max())


@pytest.mark.parametrize("share", [0.01, 0.1])  # fewer gaps than columns, and more
@pytest.mark.parametrize(("shape", "level"), [(0, 0), (0, 17), (1, 5), (-1, 20)])
def test_filled_gaps_give_the_dense_solve_of_the_readings_that_are_present(shape, level, share):
    columns, spectra, channels, readings = film(Shape(1), 1)
    mixture, present = (
        Mixture(columns.copy(), spectra, channels, 1e-8),
        np.random.default_rng(0).random(len(readings)) > share,
    )
    hypothesis, gaps = mixture.hypotheses[shape], np.flatnonzero(~present)
    nodes, whitener = hypothesis.table(None).nodes, hypothesis.shape.whitener(channels)[0]
    noise = nodes.noise[level, 20] * np.linalg.inv((whitener.T @ whitener).toarray())
    prior = np.diag(1 / np.append(np.ones(4), spectra[(level - 1) // 12] * nodes.update[level, 20] + 1e-30))

    def posterior(rows, values):
        weighted = np.linalg.solve(noise[np.ix_(rows, rows)], columns[rows]).T
        covariance = np.linalg.inv(prior + weighted @ columns[rows])
        return covariance @ weighted @ values[rows], covariance, covariance @ weighted

    downdate = Downdate(hypothesis, Node(shape, level, nodes.totals[level, 20]), gaps)
    scaled = (readings * present / channels.floor)[:, None]
    scaled[gaps] = downdate.steps(scaled, hypothesis.compression.coordinates(scaled, mixture.span.basis.T @ scaled))
    (mean, covariance, _), (filled, narrow, gain) = (
        posterior(present, readings),
        posterior(np.ones(len(present), bool), scaled[:, 0] * channels.floor),
    )
    np.testing.assert_allclose(filled, mean, atol=1e-8)
    reach = (
        gain
        @ (channels.floor[:, None] * mixture.span.basis)
        @ np.linalg.inv(hypothesis.compression.summed(np.eye(40), np.zeros((len(present), 40)))[0])
    )
    np.testing.assert_allclose(
        narrow + reach @ downdate.covariance() @ reach.T, covariance, atol=1e-6 * covariance.max()
    )


@pytest.mark.parametrize("stated", [None, 1e-4])
@pytest.mark.parametrize("noise", NOISES[:3])
def test_filled_gaps_agree_with_the_patterns_own_mixture(noise, stated):
    columns, spectra, channels, readings = film(noise, 1)
    whole, present = (
        Mixture(columns.copy(), spectra, channels, 1e-8),
        np.random.default_rng(0).random(len(readings)) > 0.1,
    )
    quick = Gapped(whole, present).weigh(readings[present, None], stated)
    own = Mixture(columns[present], spectra, channels[present], 1e-8).weigh(readings[present, None], stated)
    deviations = np.sqrt(own.variance(columns[:, :4], columns[:, 4:])[0])
    assert np.sqrt(np.mean((columns @ (quick.mean - own.mean)[:, 0] / deviations) ** 2)) < 0.1
    np.testing.assert_allclose(np.sqrt(quick.variance(columns[:, :4], columns[:, 4:])[0]), deviations, rtol=0.06)
    assert are_scattered(whole, present) and not are_scattered(
        whole, np.linalg.norm(channels.places - 0.3, axis=1) > 0.22
    )
