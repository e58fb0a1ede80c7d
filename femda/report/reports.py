"""The two reports: on a table of readings, and on a trial with simulated ones."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import spaces
from ..estimators.estimate import single_frame
from ..runtime.journal import Journal
from ..runtime.parallel import on_root
from ..workflow.findings import Findings, Requests
from ..workflow.reconstruction import Reconstruction
from ..workflow.study import Study
from .bias_charts import add_bias
from .page import Page
from .painter import Panel
from .sections import Sections, add_held_out, add_tables
from .spectra import Spectra
from .style import METHODS
from .summaries import percent
from .timelines import Timelines


def of_reconstruction(job: Reconstruction, summary: Mapping[str, Any], kept: Journal, folder: Path) -> None:
    """Collective."""
    model, frame, check = job.model, job.shown, job.check
    lead = f"Reconstructed by {METHODS.get(summary['method'], summary['method'])} from {summary['sensors']} sensors."
    if summary["frames"] > 1:
        time = f", at {frame.time}{' Hz' * job.is_spectrum}" if frame.time else ""
        lead += f" This is frame {frame.index} of {summary['frames']}{time}; frames.csv has them all."
    if job.passes.way in ("filter", "smoother"):
        lead += " Each frame is estimated from " + (
            "the readings up to it." if job.passes.way == "filter" else "the whole series."
        )
    if check:
        error, coverage = (summary["check"][name] for name in ("relative_error", "coverage"))
        lead += f" The held-out readings are predicted with an error of {percent(error)}"
        lead += "." if coverage is None else f", and {coverage:.0%} of them lie in the 95 % bands."
    sections = Sections(model, frame.estimate, frame.field, frame.std)
    sections.add_derived(job.findings, frame.derived, summary)
    timelines: Timelines | Spectra | None = None
    if job.digest.points.kept:
        timelines = (
            Spectra(job.digest, sections.painter, model) if job.is_spectrum else Timelines(job.digest, sections.painter)
        )
    fields, curves = job.compare()
    compared = [sections.painter.panel(METHODS[method], field) for method, field in fields.items()]

    def write() -> None:
        page, picture = sections.opening(lead, kept, summary)
        if timelines:
            timelines.add_to(page)
        if learnt := job.passes.run.bias:
            add_bias(page, learnt, job.data.sensors.names, job.biases.units, job.passes.when)
        sections.agreement(page, frame.held_out)
        if not job.is_spectrum:
            sections.residuals(page, check, frame.held_out)
        if check and frame.held_out:
            add_held_out(page, check, frame.held_out, summary)
        if compared:
            page.text("The methods side by side", "h2")
            page.figure(sections.painter.draw(compared), "The same frame as above.")
        measure = "held-out error" if check else "leave-one-out error"
        if not job.has_solver:
            sections.modes(page, {"snapshots": model.background.spectrum}, {"modes": curves}, measure)
        sections.closing(page, kept, summary)
        _write(page, picture, folder)

    on_root(spaces.comm_of(model.space), write)


def of_study(study: Study, summary: Mapping[str, Any], kept: Journal, folder: Path) -> None:
    """Collective."""
    model, method = study.model, study.model.methods[-1]
    estimate, errors = single_frame(study.results[method].estimate, study.typical), summary["errors"][method]
    lead = (
        f"{METHODS[method]} reconstructs {summary['unseen_states']} unseen states from {len(study.observation)} "
        f"sensors with a mean error of {percent(errors['mean'])}, which is {percent(errors['of_variation'])} of their "
        f"variation. The readings are {study.origin}. Shown is the state with the median error."
    )
    if "smoother" in study.variants:
        method, estimate = "smoother", single_frame(study.fullest.estimate, study.typical)
        error = percent(summary["variants"][method]["mean"])
        lead += f" With each unseen run as one series, the smoother's error is {error}."
    findings = Findings(model, estimate.internal.pipeline, Requests())
    findings.has_error_bars = bool(study.coverage)
    found = findings.of_frame(estimate)
    sections = Sections(model, estimate, study.examples[method], estimate.std() if study.coverage else None)
    sections.add_derived(findings, findings.derived(estimate, 0), found)
    truth, *panels = (
        sections.painter.panel(METHODS.get(label, label), state) for label, state in study.examples.items()
    )
    misses = [Panel(f"error of {p.title}", list(map(np.subtract, p.images, truth.images)), "error") for p in panels]

    def write() -> None:
        page, _ = sections.opening(lead, kept, found)
        sections.agreement(page)
        page.text("The methods side by side" if len(panels) > 1 else "Against the truth", "h2")
        add_tables(page, summary, "errors", "variants")
        picture = page.figure(sections.painter.draw([truth, *panels, *misses]), "The same frame as above.")
        sections.modes(page, study.spectra, study.sweeps, "relative L2 error")
        sections.closing(page, kept, summary)
        _write(page, picture, folder)

    on_root(spaces.comm_of(model.space), write)


def _write(page: Page, picture: bytes, folder: Path) -> None:
    (folder / "report.html").write_text(page.html(), encoding="utf-8")
    (folder / "estimate.png").write_bytes(picture)
