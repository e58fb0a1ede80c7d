"""From a problem to a model."""

import numbers
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..algebra.products import InnerProduct, h1, l2
from ..derived.formulas import Declared
from ..estimators.families import Family
from ..estimators.model import Model, with_units
from ..files import atomic
from ..files.meshes.domain import Domain, facet_groups
from ..files.models import container
from ..files.models.model_file import save
from ..inference.forecast.dynamics import Transients
from ..inference.noise.bias import NoiseModel
from ..manifold.background import Background
from ..manifold.decomposition import TooFewModesError, pod, stream_for
from ..manifold.motion import Motion
from ..manifold.problem import Problem, member, optional_member
from ..manifold.snapshots import Snapshots
from ..runtime import inputs, stack
from ..runtime.errors import FemdaError, listing
from ..runtime.journal import command_line
from ..runtime.parallel import on_root
from ..sensors import Sensors, midpoints
from .declarations import Declarations
from .guided import MOST_SOLVES, Guide
from .imported import Given, ImportedSnapshots
from .linearising import equation_of, responses_for
from .quantities import Forms, quantities_of
from .resuming import checkpoint_beside
from .sampling import Sampler
from .shaping import Shaping
from .sufficiency import sufficiency, with_enough_modes
from .sweeping import require_harmonic, sweeps_for
from .timing import time_step_of, transients_of


@dataclass(frozen=True)
class Reduction:
    """`train`'s arguments of the same names."""

    snapshots: int | Snapshots | None = None
    modes: int | None = None
    tolerance: float | None = None
    centre: bool | None = None
    until: float | None = None
    stands_in: bool = True  # for the solver. If it does not, it needs neither dynamics nor responses


def train(
    problem: Problem | Snapshots,
    snapshots: int | Snapshots | None = None,
    modes: int | None = None,
    *,
    tolerance: float | None = None,
    centre: bool | None = None,
    units: Mapping[str, str] | None = None,
    output: str | os.PathLike[str] | None = None,
    restart: bool = False,
    keep: bool = False,
    until: float | None = None,
    **sampling: Any,
) -> Model:
    """Solve a problem for many parameters, and reduce the states to a model. Collective.

    Args:
        problem: The parametrised PDE. Or `Snapshots` alone, such as those of `femda.read_snapshots`.
        snapshots: How many parameter values to solve for, or the `Snapshots` themselves; by default the problem's
            `snapshot_count`.
        modes: How many to keep; by default the problem's `mode_count`, or else as many as `tolerance` needs.
        tolerance: As for `femda.pod`.
        centre: Take the snapshots' mean out before POD. That is the default, unless the problem says otherwise.
        units: Of "length" and of the fields, where the problem declares none, as in `{"length": "m"}`.
        output: A file to save the model in. Finished solves are kept beside it until then, so that the same call
            resumes after a kill.
        restart: Discard those kept solves.
        keep: Keep them after the training too. One with more `snapshots` then solves only for the new ones.
        until: Choose new parameters where the model is worst, until no snapshot that is left out is missed by more than
            this, relative to the snapshots' variation. `snapshots` is then the most to solve for, by default 1,024.
        **sampling: The options of `femda.sample`, such as `seed`.

    Examples:
        >>> femda.train(problem, snapshots=16, modes=4).background
        <Background of 4 modes from 16 snapshots>
    """
    imported = problem if isinstance(problem, ImportedSnapshots) else None
    if isinstance(problem, Snapshots):
        if snapshots is not None:
            raise FemdaError("The snapshots are given, so there is no number of them to choose. Write modes=n.")
        snapshots = problem
        problem = Given(snapshots)
    if isinstance(snapshots, Snapshots) and (keep or until is not None):
        raise FemdaError("`keep` and `until` concern a problem's solves, but the snapshots are given.")
    if keep and output is None:
        raise FemdaError("`keep` leaves the solves beside the model's file. Name that, with `output`.")
    sampler = Sampler(problem, **sampling)
    if output is not None:
        _require_writable(spaces.comm_of(problem.space), Path(output), imported.files if imported else [])
        if not isinstance(snapshots, Snapshots):
            sampler.checkpoint = checkpoint_beside(Path(output), sampler, restart)
    model = with_units(trained(sampler, Reduction(snapshots, modes, tolerance, centre, until))[0], units or {})
    if isinstance(problem, Given):
        model.name = imported.name if imported else "model"
        model.parameter_units = imported.parameter_units if imported else {}
        model.training |= {"imported": imported.account} if imported else {}
    if output is not None:
        save(model, output)
        model.training["resumed_solves"] = sampler.checkpoint.resumed if sampler.checkpoint else 0
    if sampler.checkpoint and sampler.checkpoint.finish(keep):
        model.training["kept_solves"] = str(sampler.checkpoint.folder)
    return model


def _require_writable(comm: MPI.Comm, output: Path, inputs: list[Path]) -> None:
    """Before the solves, not after them."""
    on_root(comm, lambda: container.require_not_folder(output))
    with atomic.staging(comm, output.parent):
        on_root(comm, lambda: atomic.require_apart([output], inputs))


def trained(sampler: Sampler, reduction: Reduction) -> tuple[Model, Snapshots]:
    problem, snapshots = sampler.problem, reduction.snapshots
    modes, tolerance, centre = reduction.modes, reduction.tolerance, reduction.centre
    # Everything that can be wrong with the declaration comes before the solves.
    space = problem.space
    require_harmonic(problem, reduction.until)
    mass = pod_product(problem)
    product = member(problem, "ambient_product", InnerProduct) or h1(space, spaces.extent(space) / 10)
    equation, sensors = equation_of(problem), member(problem, "sensors", Sensors)
    sigma = member(problem, "sigma", numbers.Real | np.ndarray | list | tuple)
    if sigma is not None:
        inputs.broadcast("sigma", sigma, (len(sensors or [0]),), positive=True)
    declared: dict[str, Any] = {
        "sigma": None if sigma is None else np.atleast_1d(np.array(sigma, dtype=float)),
        "noise": member(problem, "noise", NoiseModel),
        "bounded": bool(member(problem, "bounded", bool)),
        "fields": spaces.named_parts(space, member(problem, "fields", Mapping)),
        "length_unit": member(problem, "length_unit", str) or "",
    }
    (quantities, declared["quantity_units"]), declared["boundaries"] = quantities_of(problem), _boundaries(problem)
    units = optional_member(problem, "parameter_units", lambda value: isinstance(value, Mapping)) or {}
    if unknown := [name for name in units if name not in (*problem.parameters, *problem.slow_parameters)]:
        raise FemdaError(
            f"`parameter_units` names {listing(unknown)}, but the parameters are {listing(problem.parameters)}."
        )
    declared["parameter_units"] = {name: str(unit) for name, unit in units.items()}
    time_step = time_step_of(problem)
    declarations = Declarations(problem, declared["fields"])
    shaping = Shaping(problem, motion) if (motion := Motion(problem)).names else None
    if shaping:
        makers = {
            "sensors": lambda: member(problem, "sensors", Sensors),
            "quantities": lambda: quantities_of(problem)[0],
        }
        shaping.number_forms(makers, {"sensors": sensors, "quantities": quantities})
    centre = member(problem, "centred", bool) if centre is None else centre
    if modes is not None:
        inputs.count("modes", modes)
    elif tolerance is None and reduction.until is None and (modes := member(problem, "mode_count", numbers.Integral)):
        tolerance = 0.0  # the problem's count is a cap: fewer snapshots are no error

    guide = None
    if not isinstance(snapshots, Snapshots):
        if (until := reduction.until) is not None:
            most = inputs.count("snapshots", MOST_SOLVES if snapshots is None else snapshots)
            guide = Guide(problem.parameters, mass, until, most, sampler.seed)
            tolerance = until / 100 if tolerance is None else tolerance
        store = None if is_complex(space) else stream_for(mass, modes, tolerance, sampler.memory)
        snapshots = sampler.snapshots(snapshots, store, guide)
    background = _reduced(snapshots, mass, modes, tolerance, centre)
    if guide and reduction.modes is None and reduction.tolerance is None:
        background = with_enough_modes(background, guide)
    if shaping and (absent := [name for name in shaping.shapes if name not in snapshots.parameters]):
        raise FemdaError(f"The snapshots do not know their shape's {listing(absent)}. Take them from femda.sample.")
    derived, weights = declarations.learnt(snapshots, background, shaping)
    forms = Forms(problem, snapshots, [sensors, quantities])
    sensors, (declared["quantities"], rests) = forms.sensors(sensors), forms.quantities(quantities)
    background.internal.learnt[Declared] = replace(derived, quantities=rests)
    if shaping:
        with forms.at_the_mean():
            family = Family(shaping.shapes, shaping.motion, shaping.forms(background), weights)
        background.internal.learnt[Family] = family
    if reduction.stands_in and (transients := transients_of(problem, snapshots, background, time_step)):
        background.internal.learnt[Transients] = transients
    equation = equation if reduction.stands_in else None
    if equation and (responses := responses_for(problem, equation, snapshots, background, product)):
        background = replace(background, internal=replace(background.internal, responses=responses))
    if sweeps := sweeps_for(problem, snapshots, background, mass):
        background = replace(background, internal=replace(background.internal, sweeps=sweeps))
    if problem.slow_parameters:
        declared["slow"] = sampler.atoms()
    record = {
        "seed": sampler.seed,
        "skipped": sampler.skipped,
        **(sufficiency(background, guide) if reduction.stands_in else {}),
        "ranks": spaces.comm_of(space).size,
        "versions": stack.versions(),
        **({"command": command_line()} if command_line() else {}),
    }
    return Model(
        background, product, sensors, name=type(problem).__name__.lower(), training=record, **declared
    ), snapshots


def pod_product(problem: Problem) -> InnerProduct:
    return member(problem, "pod_product", InnerProduct) or l2(problem.space)


def _boundaries(problem: Problem) -> dict[str, np.ndarray]:
    domain = problem.domain
    if not isinstance(domain, Domain):  # many modules call their plain mesh so
        return {}
    dim = domain.mesh.topology.dim - 1
    return {str(group): midpoints.midpoints(domain.mesh, dim, domain.facets(group)) for group in facet_groups(domain)}


def _reduced(
    snapshots: Snapshots, mass: InnerProduct, modes: int | None, tolerance: float | None, centre: bool | None
) -> Background:
    """Centred unless the user says otherwise, so that the modes do not hang on the field's offset. Centring uses up
    one direction: snapshots that then hold fewer modes than were asked for, or none, are taken as they are."""
    if centre is None:
        with suppress(TooFewModesError):
            return pod(snapshots, mass, modes, tolerance=tolerance, centre=True)
    return pod(snapshots, mass, modes, tolerance=tolerance, centre=bool(centre))
