"""From parsed arguments to femda's objects, and what several commands report."""

from argparse import Namespace
from typing import Any

from ..algebra import spaces
from ..estimators.model import Model, described_dynamics
from ..inference.noise.bias import Aliased, Gain, NoiseModel
from ..inference.noise.unknown import Unknown
from ..runtime.errors import FemdaError

Summary = dict[str, Any]


def noise(arguments: Namespace, otherwise: NoiseModel | None) -> NoiseModel | None:
    """What --noise says. A Nyquist velocity alone wraps the noise model that holds otherwise."""
    if "noise" not in arguments:
        return otherwise
    if "auto" in (arguments.noise or ()):
        sizes = {name: v for name, v in arguments.noise.items() if name != "auto"}
        return Unknown(**sizes, trusted=arguments.trusted, groups=arguments.group)
    if arguments.trusted or arguments.group:
        raise FemdaError("--trusted and --group go with --noise auto.")
    if not arguments.noise:
        return otherwise if arguments.noise is None else None
    gain = {name: value for name, value in arguments.noise.items() if name != "nyquist"}
    if gain and getattr(arguments, "calibration", None):
        raise FemdaError("--noise and --calibration both give the bias. Keep one; --noise nyquist=V goes with either.")
    inner = Gain(**gain) if gain else otherwise.inner if isinstance(otherwise, Aliased) else otherwise
    return Aliased(arguments.noise["nyquist"], inner) if "nyquist" in arguments.noise else inner


def estimator(arguments: Namespace) -> dict[str, Any]:
    """The estimator's options that were given."""
    names = ("regularization", "bounds", "sigma", "corrections", "jumps", "search", "robust")
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def described(model: Model) -> Summary:
    topology, background = model.space.mesh.topology, model.background
    return {
        "model": model.name,
        "fields": model.fields,
        "cells": topology.index_map(topology.dim).size_global,
        "unknowns": spaces.sizes(model.space)[1],
        "snapshots": len(background.coefficients),
        "modes": len(background),
        "singular_values": background.singular_values.tolist(),
        "sensors": model.sensors.names if model.sensors else [],
        "declared_quantities": model.quantities.names if model.quantities else [],
        "declared_peaks": model.peaks,
        "derived_fields": [*model.derived, *(f"gradient({name})" for name in model.fields)],
        "boundaries": [name for name in model.boundaries if not name.isdigit()] or list(model.boundaries),
        **({"shapes": model.shapes} if model.shapes else {}),
        "pod_error": background.error,
        "dynamics": described_dynamics(model) or "none",
        "atoms": len(model.slow or ()),
        "noise_model": type(model.noise).__name__ if model.noise else "none",
    }
