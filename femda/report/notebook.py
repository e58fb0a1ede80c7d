"""The report's page, for an estimate in a notebook."""

from html import escape

import numpy as np

from ..estimators.estimate import Estimate, single_frame
from ..estimators.model import Model
from ..runtime.errors import FemdaError
from ..runtime.journal import journal
from ..workflow.biases import described
from ..workflow.diagnostics import Diagnostics
from ..workflow.digest import Digest, Frame
from ..workflow.findings import Findings, Requests
from ..workflow.resonances import peaks_of
from ..workflow.verdict import as_text, verdict_of
from . import sections
from .curves import Curves


class View:
    """A notebook shows it as the page, and a terminal as the verdict."""

    def __init__(self, html: str, text: str) -> None:
        self._html, self._text = html, text

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 85vh; min-height: 600px; border: 0"
        rights = "allow-scripts allow-downloads"
        return f'<iframe title="femda" sandbox="{rights}" style="{style}" srcdoc="{escape(self._html)}"></iframe>'


def show(estimate: Estimate, k: int = 0) -> View:
    """Show an estimate in a notebook, as the report does: a verdict, and a field to explore. Collective.

    Args:
        estimate: What an estimator returned. If that came from a model, the view has its names and units.
        k: The frame that the view opens with.

    Returns:
        An object to leave as a cell's last value. Printed, it gives the verdict.

    Examples:
        >>> str(femda.show(estimate)).splitlines()[0]
        'The readings fit the model.'
    """
    if not isinstance(estimate, Estimate):
        raise FemdaError(f"femda.show takes what an estimator returns, not {type(estimate).__name__}.")
    fitted, pipeline = estimate.internal, estimate.internal.pipeline
    fitter, derivations, solution = pipeline.fitter, pipeline.derivations, fitted.solution
    model = Model(fitter.background, fitter.observation.product, name="estimate", fields=dict(derivations.fields))
    model.length_unit, model.quantities = derivations.length_unit, pipeline.quantities
    model.quantity_units = list(pipeline.quantity_units)
    with journal() as kept:
        whole, one = type(estimate)(fitted.some(np.arange(len(estimate)))), single_frame(estimate, k := fitted.index(k))
        diagnostics, findings = Diagnostics(pipeline), Findings(model, pipeline, Requests())
        scores, findings.has_error_bars = diagnostics.add(whole), diagnostics.has_error_bars
        is_timed = fitted.is_complex or bool(solution.serial[0] or solution.solved[0])
        stamps = [f"{moment:.12g}" if is_timed and np.isfinite(moment) else "" for moment in solution.moment]
        std, summary = one.std() if findings.has_error_bars else None, findings.of_frame(one)
        frame, series = Frame(k, stamps[k], one, one.field(), std, None, findings.derived(one, 0), 1.0), None
        view = sections.FieldView(model, findings, summary, len(whole) > 1)
        view.add(frame)
        if len(whole) > 1:
            digest = Digest(pipeline.sensors, None, 1.0)
            peaks = peaks_of(whole) if fitted.is_complex else []
            digest.add(0, stamps, whole, findings.columns(whole, 0, ()), scores, None, peaks)
            digest.pin(frame)
            summary["ranges"] = findings.ranges
            view.add_series(digest)
            series = Curves(digest)
        learnt = solution.bias[-1] if pipeline.learner and not fitted.is_complex else None
        biases = described(learnt, model, pipeline.sensors, "{:.12g}".format) if learnt else []
        verdict, groups = (
            verdict_of(model, summary, frame, diagnostics, biases, can_check=False),
            [sections.fitted_sensors(model, one)],
        )
    lead = f"The field was reconstructed by {pipeline.method}."
    page = sections.opening(model, lead, verdict, kept.warnings)
    sections.on_readings(page, view, groups, {**summary, "verdict": verdict}, series, learnt, "{:.12g}".format)
    return View(page.html(), as_text(verdict))
