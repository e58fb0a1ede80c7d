"""From a problem to a model."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..algebra import spaces
from ..algebra.products import InnerProduct, h1, l2
from ..estimators.model import Model, named_parts
from ..files.meshes.domain import Domain
from ..files.units import split_unit
from ..inference.bias import NoiseModel
from ..manifold.background import Background
from ..manifold.decomposition import TooFewModesError, pod
from ..manifold.problem import Problem, member
from ..manifold.snapshots import Snapshots
from ..runtime import inputs, stack
from ..runtime.errors import FemdaError
from ..sensors import Sensors, forms, midpoints
from .sampling import Sampler


def train(
    problem: Problem,
    snapshots: int | Snapshots | None = None,
    modes: int | None = None,
    *,
    tolerance: float | None = None,
    centre: bool | None = None,
    **sampling: Any,
) -> Model:
    """Sample the problem, or take these snapshots of it, and reduce them. Collective.

    The defaults are the problem's. Further options, such as `seed`, are those of `sample`.
    """
    return trained(Sampler(problem, **sampling), snapshots, modes, tolerance, centre)[0]


def trained(
    sampler: Sampler, snapshots: int | Snapshots | None, modes: int | None, tolerance: float | None, centre: bool | None
) -> tuple[Model, Snapshots]:
    problem = sampler.problem
    # Everything that can be wrong with the declaration comes before the solves.
    space = problem.space
    mass = pod_product(problem)
    product = member(problem, "ambient_product", InnerProduct) or h1(space, spaces.extent(space) / 10)
    sensors = member(problem, "sensors", Sensors)
    sigma = member(problem, "sigma", numbers.Real | np.ndarray | list | tuple)
    if sigma is not None:
        inputs.broadcast("sigma", sigma, (len(sensors or [0]),), positive=True)
    declared: dict[str, Any] = {
        "sigma": None if sigma is None else np.atleast_1d(np.array(sigma, dtype=float)),
        "noise": member(problem, "noise", NoiseModel),
        "bounded": bool(member(problem, "bounded", bool)),
        "fields": named_parts(space, member(problem, "fields", Mapping)),
        "length_unit": member(problem, "length_unit", str) or "",
    }
    declared |= _quantities(problem) | {"boundaries": _boundaries(problem)}
    centre = member(problem, "centred", bool) if centre is None else centre
    if modes is not None:
        inputs.count("modes", modes)
    elif tolerance is None and (modes := member(problem, "mode_count", numbers.Integral)):
        tolerance = 0.0  # the problem's count is a cap: fewer snapshots are no error

    if not isinstance(snapshots, Snapshots):
        snapshots = sampler.snapshots(snapshots)
    background = _reduced(snapshots, mass, modes, tolerance, centre)
    if problem.slow_parameters:
        declared["slow"] = sampler.atoms()
    record = {
        "seed": sampler.seed,
        "skipped": sampler.skipped,
        "ranks": spaces.comm_of(space).size,
        "versions": stack.versions(),
    }
    return Model(
        background, product, sensors, name=type(problem).__name__.lower(), training=record, **declared
    ), snapshots


def pod_product(problem: Problem) -> InnerProduct:
    return member(problem, "pod_product", InnerProduct) or l2(problem.space)


def _quantities(problem: Problem) -> dict[str, Any]:
    built, units = [], []
    for label, given in (member(problem, "quantities", Mapping) or {}).items():
        name, unit = split_unit(str(label))
        quantity = given if isinstance(given, Sensors) else forms(problem.space, given)
        if len(quantity) != 1:
            raise FemdaError(f"The quantity '{name}' is {len(quantity)} sensors. Make it one, by .combined(weights).")
        built.append(quantity.combined(1.0, name))
        units.append(unit)
    return {"quantities": sum(built) or None, "quantity_units": units}


def _boundaries(problem: Problem) -> dict[str, np.ndarray]:
    domain = problem.domain
    if not isinstance(domain, Domain):  # many modules call their plain mesh so
        return {}
    dim = domain.mesh.topology.dim - 1
    return {str(group): midpoints.midpoints(domain.mesh, dim, domain.facets(group)) for group in domain._facet_groups}


def _reduced(
    snapshots: Snapshots, mass: InnerProduct, modes: int | None, tolerance: float | None, centre: bool | None
) -> Background:
    """Centred unless the user says otherwise, so that the modes do not hang on the field's offset. Centring uses up
    one direction: snapshots that then hold fewer modes than were asked for, or none, are taken as they are."""
    if centre is None:
        with suppress(TooFewModesError):
            return pod(snapshots, mass, modes, tolerance=tolerance, centre=True)
    return pod(snapshots, mass, modes, tolerance=tolerance, centre=bool(centre))
