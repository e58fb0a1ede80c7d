"""The analysis with fixed hyperparameters, against a dense solve for each frame."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from small_models import channels_at, model_of, noise_matrix

from femda.inference import hyperprior
from femda.inference.analysis import marginal
from femda.inference.analysis.freezing import Hyperparameters
from femda.inference.analysis.frozen import FrozenAnalysis
from femda.inference.noise.covariance import Covariance
from femda.inference.terms.local import LocalPriors

N, K = 3, 6


def case(m, covariance):
    rng = np.random.default_rng(m)
    channels, columns = channels_at(0.1 * rng.random((m, 2)), rng), rng.standard_normal((m, N + K + 2))
    model = model_of(columns[:, :N], columns[:, N:-2], np.ones((1, K)), channels, columns[:, -2:])
    factor, unit = 0.03 * rng.standard_normal((K, 2)), np.exp(2 * np.log(channels.floor).mean())
    hyper = Hyperparameters(covariance, 1e-3 * unit, False, 1e-3 * 0.5 ** np.arange(K), factor, 1e-3, False, 4e-4, 2.0)
    prior = scipy.linalg.block_diag(2 * np.eye(N), np.diag(hyper.variances) + factor @ factor.T, 4e-4 * np.eye(2))
    whole = columns @ prior @ columns.T + 1e-3 * noise_matrix(covariance, channels)
    readings = rng.multivariate_normal(np.zeros(m), whole, 6)
    readings[1:][rng.random((5, m)) < 0.3], readings[5] = np.nan, np.nan
    return model, hyper, readings, (columns, prior, whole)


def dense(readings, columns, prior, whole):
    own = ~np.isnan(readings)
    precision = np.linalg.inv(whole[np.ix_(own, own)])
    weights = np.linalg.solve((whole - columns @ prior @ columns.T)[np.ix_(own, own)], columns[own]).T
    spread = np.linalg.inv(np.linalg.inv(prior) + weights @ columns[own])
    return (spread @ weights @ readings[own])[:-2], spread[:-2, :-2], precision @ readings[own], precision


@pytest.mark.parametrize("m", [2, 8, 150])
@pytest.mark.parametrize("covariance", [Covariance(), Covariance(hyperprior.MULTIPLICATIVE, 0.04, 0.7)])
@pytest.mark.parametrize("is_large", [False, True])
def test_each_frame_has_the_dense_posterior_of_its_own_readings(m, covariance, is_large, monkeypatch):
    monkeypatch.setattr(marginal, "MOST_SENSORS", 0 if is_large else m)
    model, hyper, readings, truth = case(m, covariance)
    held, rows = FrozenAnalysis(model, hyper, hyperprior.RARE)(readings), np.random.default_rng(0).random((4, N + K))
    variances, (misses, deviations) = held.variance(rows[:, :N], rows[:, N:]), held.leave_one_out()
    for k, frame in enumerate(readings):
        (mean, spread, weighted, precision), own = dense(frame, *truth), ~np.isnan(frame)
        np.testing.assert_allclose(held.mean[k], mean, atol=1e-7)
        np.testing.assert_allclose(held.frame(k).covariance, spread, atol=1e-7)
        np.testing.assert_allclose(variances[k], np.diag(rows @ spread @ rows.T), rtol=1e-5)
        assert held.squares[k] == pytest.approx(weighted @ frame[own], rel=1e-6, abs=1e-9)
        if own.all() or not is_large:
            np.testing.assert_allclose(misses[k, own], weighted / precision.diagonal(), rtol=1e-5)
            np.testing.assert_allclose(deviations[k, own], precision.diagonal() ** -0.5, rtol=1e-5)


@pytest.mark.parametrize("is_large", [False, True])
def test_outliers_become_gaps(is_large, monkeypatch):
    monkeypatch.setattr(marginal, "MOST_SENSORS", 0 if is_large else 150)
    model, hyper, readings, truth = case(150, Covariance())
    spoilt, chosen = readings[:5].copy(), np.flatnonzero(~np.isnan(readings[2]))[:3]
    spoilt[2, chosen] += [1, -40, 1e9]
    held = FrozenAnalysis(model, hyper, hyperprior.RARE)(spoilt, sift=True)
    readings[2, chosen] = np.nan
    assert np.array_equal(held.gaps, np.isnan(readings[:5]))
    np.testing.assert_allclose(held.mean[2], dense(readings[2], *truth)[0], atol=1e-7)


def test_local_priors_are_weighed_by_the_density_of_the_readings():

    (model, hyper, readings, (columns, prior, whole)), rng = case(8, Covariance()), np.random.default_rng(0)
    means, spreads, chances = rng.standard_normal((2, N)), rng.standard_normal((2, N, N)), np.array([0.3, 0.7])
    local = LocalPriors.__new__(LocalPriors)
    vars(local).update(means=means, spreads=spreads, chances=chances)
    held, design = FrozenAnalysis(replace(model, local=local), hyper, hyperprior.RARE)(readings[:5]), columns[:, :N]
    for k, frame in enumerate(readings[:5]):
        own, logs, centres = ~np.isnan(frame), [], []
        priors = [(0 * means[0], prior[:N, :N]), *zip(means, spreads @ spreads.swapaxes(1, 2), strict=True)]
        for mean, covariance in priors:
            both = whole + design @ (covariance - prior[:N, :N]) @ design.T
            logs.append(scipy.stats.multivariate_normal((design @ mean)[own], both[own][:, own]).logpdf(frame[own]))
            changed = scipy.linalg.block_diag(covariance, prior[N:, N:])
            centres.append(mean + dense(frame - design @ mean, columns, changed, both)[0][:N])
        weights = scipy.special.softmax(logs + np.log([0.5, *(chances / 2)]))
        np.testing.assert_allclose(held.mean[k, :N], weights @ centres, atol=1e-7)
