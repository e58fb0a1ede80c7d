"""What sensors are placed for: the whole field, a quantity or a peak."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.complex_spaces import require_real
from ..algebra.products import InnerProduct
from ..algebra.smooth import masses_of
from ..derived.formulas import Extreme
from ..inference.design.optimal import Design
from ..inference.parameters.regression import Regression
from ..inference.terms.modes import gaussian_prior
from ..manifold.background import Background
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..runtime.parallel import total
from ..sensors import Sensors
from .lines import real_parts
from .signal import left_out

DEFAULT_NOISE = 0.01  # of the readings' standard deviation, where none is stated


@dataclass(frozen=True)
class Criterion:
    """The squared error that counts is |weights · error of a|² + floor. `size` is what makes its root relative."""

    weights: np.ndarray
    floor: float
    size: float


def for_field(background: Background, product: InnerProduct) -> Criterion:
    """The root mean square over the domain, with the product's weights. Collective."""
    background = real_parts(background)
    modes, masses, comm = background.internal.modes.array, masses_of(product), spaces.comm_of(background.space)
    masses = masses * spaces.value_size(background.space) / total(comm, masses.sum())
    gram, prior = total(comm, modes.T @ (masses[:, None] * modes)), gaussian_prior(background.coefficients)
    values, vectors = np.linalg.eigh(gram)
    weights = (vectors * np.sqrt(np.maximum(values, 0))).T
    square = total(comm, masses @ background.internal.state(prior.mean) ** 2) + np.sum((weights @ prior.spread) ** 2)
    return Criterion(weights, float(np.sum((weights @ left_out(background)) ** 2)), float(np.sqrt(square)))


def for_quantity(background: Background, quantity: Sensors) -> Criterion:
    """Collective."""
    if not isinstance(quantity, Sensors):
        raise FemdaError("`quantity` is a sensor, such as model.quantities[0].")
    spaces.require_same_space(background.space, quantity.space, "The background and the quantity")
    background, weights = real_parts(background), quantity.internal.observe(background.internal.modes)
    values = background.coefficients @ weights.T + quantity(background.mean).real
    return Criterion(
        weights, float(np.sum((weights @ left_out(background)) ** 2)), float(np.sqrt(np.mean((values**2).sum(axis=1))))
    )


def for_peak(background: Background, extreme: Extreme) -> Criterion:
    """By the regression of the snapshots' own peaks on their coefficients. Collective."""
    require_real(background.space, "Placement for a peak", "Place for the field, or for a quantity.")
    base, known, peaks = extreme.field.base, background.coefficients, []
    rows = base.dependence.snapshots if base.dependence else np.unique(np.linspace(0, len(known) - 1, 512).astype(int))
    for start in range(0, len(rows), 64):
        states = np.column_stack([background.internal.state(a) for a in known[rows[start : start + 64]]])
        values = base.changes(Basis.of(background.space, states))
        if base.dependence:
            values.add(base.dependence.modes, base.dependence.coefficients[start : start + 64].T)
        own = extreme.sign * extreme.field(values.array + base.offset[:, None])[extreme.points]
        peaks.append(total(values.comm, own.max(axis=0, initial=-np.inf), MPI.MAX))
    regression = Regression(known[rows], tops := np.concatenate(peaks)[:, None])
    return Criterion(regression.slope, float(np.sum(regression.spread**2)), float(np.sqrt(np.mean(tops**2))))


def design_of(background: Background, pool: Sensors, sigma: ArrayLike | None, criterion: Criterion) -> Design:
    """What POD left out counts as further noise. Collective."""
    background = real_parts(background)
    observed, spread = pool.internal.observe(background.internal.modes), gaussian_prior(background.coefficients).spread
    rows = observed @ spread
    usual = DEFAULT_NOISE * np.sqrt(np.mean((rows**2).sum(axis=1))) or 1.0
    noise = inputs.broadcast("sigma", usual if sigma is None else sigma, (len(pool),), positive=True)
    noise = np.hypot(noise, np.linalg.norm(observed @ left_out(background), axis=1))
    return Design(rows / noise[:, None], criterion.weights @ spread, criterion.floor)
