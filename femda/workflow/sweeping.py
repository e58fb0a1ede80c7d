"""From a harmonic problem and its modes to the sweeps that give each spectral line its prior. Calls are collective."""

import warnings

import numpy as np

from ..algebra.complex_spaces import is_complex
from ..algebra.products import InnerProduct
from ..inference.terms.lines import Scale
from ..manifold import parameters
from ..manifold.background import Background
from ..manifold.harmonic import FREQUENCY
from ..manifold.motion import Motion
from ..manifold.problem import Problem
from ..manifold.snapshots import Snapshots
from ..manifold.sweeps import Sweeps, swept
from ..runtime.errors import FemdaError, FemdaWarning


def require_harmonic(problem: Problem, until: float | None) -> None:
    """Before the solves."""
    if not is_complex(problem.space):
        return
    members = {
        "a `time_step`": problem.time_step is not None,
        "`moved_nodes`": bool(Motion(problem).names),
        "`slow_parameters`": bool(problem.slow_parameters),
        "`bounded`": problem.bounded is True,
        "`until`": until is not None,
    }
    if used := [name for name, is_used in members.items() if is_used]:
        raise FemdaError(f"{type(problem).__name__} has complex states, which do not go with {used[0]}. Leave it out.")


def sweeps_for(problem: Problem, snapshots: Snapshots, background: Background, product: InnerProduct) -> Sweeps | None:
    """None if the frequency does not vary, or if the snapshots came from elsewhere."""
    runs, known = snapshots.internal.runs, snapshots.parameters.get(FREQUENCY)
    if not is_complex(problem.space) or known is None or not np.ptp(known) or FREQUENCY not in problem.parameters:
        return None
    ends = parameters.distribution(FREQUENCY, problem.parameters[FREQUENCY]).ppf(np.array([1e-9, 1 - 1e-9]))
    band = max(float(f"{min(*ends, known.min()):.7g}"), 0.0), float(f"{max(*ends, known.max()):.7g}")
    found, values = None, [values for values, _ in runs]
    if len(runs) == len(snapshots):
        frequencies, modes = Scale(band[1]).sweep(band[0]), background.internal.modes
        found = swept(problem.solve, values, modes, background.coefficients, product, band, frequencies)
    if found is None:
        message = (
            f"K, C and M of {type(problem).__name__} do not give its snapshots on the {len(background)} modes, so a "
            "line's prior comes from the nearest snapshots, which may miss a resonance. Keep more modes; and let "
            "`solve` call its HarmonicSolver once, with `frequency`, and return that state."
        )
        warnings.warn(message, FemdaWarning, 1)
    return found
