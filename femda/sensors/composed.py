"""Sensors that read a nonlinear function of what others read, and their linearisation. All calls are collective."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..algebra.complex_spaces import require_real
from ..runtime.errors import FemdaError
from ..runtime.parallel import users_code
from .collection import NONLINEAR, Nonlinear, Sensors
from .transfer import Piece, Transfer

_LEVELS = (1.0, 300.0, 0.01, 20.0)  # of readings on which a function is tried: it may be defined for only some


def nonlinear(
    sensors: Sensors, function: Callable[[np.ndarray], Any], names: Sequence[str] | None = None, unit: str = ""
) -> Sensors:
    """Sensors that read a function of what others read, such as a speed, a radiance or an impedance. Collective.

    Args:
        sensors: The m sensors whose ideal readings the function takes.
        function: From an array (m,) to one number, or to an array (q,). It should be smooth.
        names: One for each of the q sensors. By default, one that hangs on a single reading keeps its name.
        unit: Of what the function gives. A table's columns are converted to it.

    Examples:
        >>> radiance = femda.sensors.nonlinear(sensors, lambda T: (1 + T) ** 4)
        >>> np.allclose(radiance(state), (1 + sensors(state)) ** 4)
        True
    """
    if not isinstance(sensors, Sensors) or not callable(function):
        raise FemdaError("nonlinear takes sensors, and a function of the array that they read, such as np.abs.")
    require_real(sensors.space, "Nonlinear sensors", "A line needs each reading's magnitude and its phase.")
    with users_code(sensors.internal.comm, f"The sensors' function, tried on an array of length {len(sensors)},"):
        outer, probe = _tried(function, len(sensors))
        uses = outer.jacobian(probe)
    uses.data[:] = 1
    positions, own = np.full((outer.outputs, sensors.positions.shape[1]), np.nan), [""] * outer.outputs
    for index, used in enumerate(np.split(uses.indices, uses.indptr[1:-1])):
        if len(used) and (sensors.positions[used] == sensors.positions[used[0]]).all():
            positions[index], own[index] = (
                sensors.positions[used[0]],
                sensors.internal.names[used[0]] * (len(used) == 1),
            )
    found = Sensors(
        sensors.space,
        sensors.internal.weights @ uses.T,
        positions,
        own if names is None else names,
        [f"{NONLINEAR} [{unit}]" if unit else NONLINEAR] * len(own),
    )
    if inner := sensors.internal.nonlinear:
        sensors, outer = inner.sensors, Piece(len(inner.sensors), outer.outputs, _both(outer, inner.transfer))
    found.internal.nonlinear = Nonlinear(sensors, Transfer.of(outer))
    return found


def _both(outer: Piece, inner: Transfer) -> Callable[[np.ndarray], np.ndarray]:
    return lambda ideal: outer(inner(ideal))


def _tried(function: Callable[[np.ndarray], Any], count: int) -> tuple[Piece, np.ndarray]:
    """With readings for which it gives numbers, if there are any."""
    found = None
    for level in _LEVELS:
        probe = level * np.random.default_rng(0).uniform(0.9, 1.1, count)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(probe.copy()))
        except ValueError:
            if level == _LEVELS[-1] and found is None:
                raise
            continue
        if values.ndim > 1 or not values.size or values.dtype.kind not in "biuf":
            raise FemdaError(
                f"The sensors' function gave {values.dtype} values of shape {values.shape}. It must return one real "
                "number, or an array of them with one axis."
            )
        found = Piece(count, values.size, function), probe
        if np.isfinite(values).all():
            break
    assert found is not None
    return found


def linearised(sensors: Sensors, ideal: np.ndarray) -> Sensors:
    """About a state of which their linear sensors read this."""
    own = sensors.internal.nonlinear
    assert own is not None
    values, slopes = own.read(ideal[None])[0], own.jacobian(ideal)
    if len(wrong := np.flatnonzero(~np.isfinite(values + slopes @ ideal))):
        raise FemdaError(
            f"The function of sensor {sensors.internal.describe(wrong[0])} gives NaN or infinity near the estimate. "
            "Define it for all states that may come up."
        )
    each = zip(sensors.internal.kinds, own.transfer.owners, strict=True)
    kinds = [f"{kind} {piece}" if kind.startswith(NONLINEAR) else kind for kind, piece in each]  # for its own floor
    found = Sensors(
        sensors.space, own.sensors.internal.columns @ slopes.T, sensors.positions, sensors.internal.names, kinds
    )
    found.internal.intercept, found.internal.origin = values - slopes @ ideal, sensors
    return found
