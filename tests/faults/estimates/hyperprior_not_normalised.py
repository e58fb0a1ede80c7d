"""The prior weights of the default's candidates do not sum to 1, and the sum differs among their families.

The sum depends on the sensors and on the shape of the noise. So the odds between the families are not those that
docs/methods.md and the code's constants state: "no update" is to have one chance. The right value is the definition
of a prior. Mended: each family's weights sum to 1 within 0.05.

No public call shows a prior weight, so `prior_weights` reads `internal`. If that has changed, the script exits with 2.
"""

import sys

import numpy as np
from rod import Bump, SteadyRod, evenly, points, trained, verdict


def prior_weights(estimator):
    """For each observation-error covariance, given that one: all its candidates' weights, and those of the ones without
    a model error."""
    fitter = estimator.internal.fitter
    covariances = fitter.model.covariances
    grid = fitter.analysis(fitter.everyone).grid(tuple(covariances))
    weights, found = np.exp(grid.table(None)[0].log_prior).sum(axis=1), []
    for index, (chance, _) in enumerate(covariances.values()):
        # Local priors go with white noise alone, and leave the rest of the prior to the single Gaussian.
        own = weights * (grid.covariance == index) * ~grid.is_local / (1 - weights[grid.is_local].sum()) / chance
        found.append((float(own.sum()), float(own[grid.shares == 0].sum())))
    return found


sums, shares = [], []
for model in (trained(SteadyRod), trained(Bump)):
    for m in (3, 12, 60):
        estimator = model.estimator(points(model, evenly(m)))
        try:
            weights = prior_weights(estimator)
        except AttributeError as error:
            print(f"prior_weights does not fit this version ({error}) / each family's weights sum to 1")
            sys.exit(2)
        print(f"{len(model.background)} modes, {m} sensors: sums", *(f"{whole:.2f}" for whole, _ in weights))
        sums += [whole for whole, _ in weights]
        shares += [part / whole for whole, part in weights]

verdict(
    np.abs(np.subtract(sums, 1)).max() > 0.05,
    f"a family's weights sum to between {min(sums):.2f} and {max(sums):.2f}, "
    f'and "no update" has between {min(shares):.2f} and {max(shares):.2f} of them',
    "they sum to 1, and it has 0.75",
)
