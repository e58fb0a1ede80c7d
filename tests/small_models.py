"""The statistical model without a mesh, and dense solves to hold it against."""

import numpy as np
import scipy.linalg

from femda.inference import hyperprior
from femda.inference.model import Operator, StateSpace
from femda.inference.noise.covariance import Channels
from femda.inference.terms.modes import Prior
from femda.runtime.tall import TallMatrix


def channels_at(places, rng):
    m = len(places)
    floor, signal, slope = rng.uniform(1, 2, m), rng.uniform(0, 3, m), rng.uniform(0, 8, m)
    return Channels(places, np.ones((m, 1)), floor, np.zeros(m), signal, slope, np.zeros(m, dtype=int))


def model_of(design, error, spectra, channels, groups=None, truncation=1e-4):
    """The modes' coefficients are standard normal."""
    n, groups = design.shape[1], np.empty((len(design), 0)) if groups is None else groups
    columns = np.hstack([design, groups, channels.floor[:, None], error]) / channels.floor[:, None]
    operator = Operator(TallMatrix(columns), (n, groups.shape[1], 1, error.shape[1]))
    return StateSpace(operator, Prior(np.zeros(n), np.eye(n), 100), None, spectra, 1, truncation, channels)


def noise_matrix(covariance, channels):
    """Of the readings themselves, at unit size."""
    patterns = channels.floor**2, channels.signal**2, (hyperprior.MISPLACEMENT * channels.slope) ** 2
    sizes = np.sqrt(sum(share * pattern for share, pattern in zip(covariance.shares, patterns, strict=True)))
    distances = np.linalg.norm(channels.places - channels.places[:, None], axis=2)
    alike = covariance.shared * np.exp(-distances / covariance.length) if covariance.length else 0 * distances
    np.fill_diagonal(alike, 1)
    return np.outer(sizes, sizes) * alike


def joint_posterior(system, hyper, steps, values):
    """The means and covariances of all frames' states, from their joint prior in one solve. The frames lie at these
    whole `steps` of the dynamics, which have no inputs."""
    law, n, size = system.dynamics.laws[hyper["law"]].step, system.dynamics.size, system.size
    widths = [term.columns.shape[1] for term in system.terms]
    variances, rates = (np.repeat([hyper[term.name + end] for term in system.terms], widths) for end in ("", " rate"))
    means, roots = [np.zeros(size)], np.zeros((len(steps), size, len(steps) * size))
    roots[0, :, :size] = np.diag(np.sqrt(np.append(np.ones(n), variances)))
    for k, count in enumerate(np.diff(steps), 1):
        powers = [np.linalg.matrix_power(law.move, j) for j in range(count + 1)]
        kept, lasting = np.exp(-count * hyper["forgetting"]), np.exp(-count * rates)
        noise = kept**2 * hyper["forcing"] * sum(p @ law.noise @ p.T for p in powers[:-1]) + (1 - kept**2) * np.eye(n)
        move = scipy.linalg.block_diag(kept * powers[-1], np.diag(lasting))
        means.append(move @ means[-1] + np.pad(kept * sum(powers[:-1]) @ law.push[:, 0], (0, size - n)))
        roots[k] = move @ roots[k - 1]
        own = scipy.linalg.block_diag(np.linalg.cholesky(noise), np.diag(np.sqrt((1 - lasting**2) * variances)))
        roots[k, :, k * size : (k + 1) * size] = own

    floor, present = system.channels.floor, ~np.isnan(values).ravel()
    noise = (
        hyper["noise"] * noise_matrix(system.covariances[hyper["covariance"]], system.channels) / np.outer(floor, floor)
    )
    whiten = np.linalg.inv(np.linalg.cholesky(np.kron(np.eye(len(steps)), noise)[np.ix_(present, present)]))
    design = whiten @ np.vstack(system.rows @ roots)[present]
    target = whiten @ (values - np.array(means) @ system.rows.T).ravel()[present]
    spread = np.linalg.inv(np.linalg.qr(np.vstack([design, np.eye(design.shape[1])]), mode="r"))
    errors = roots @ spread
    return np.array(means) + errors @ (spread.T @ design.T @ target), errors @ errors.swapaxes(1, 2)
