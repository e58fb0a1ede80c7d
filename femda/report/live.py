"""The report's page, for a log that is being followed. All calls are collective."""

import sys
import time

from ..algebra import spaces
from ..estimators.model import Model
from ..runtime.journal import Journal
from ..runtime.parallel import on_root
from ..workflow.reconstruction import Reconstruction
from . import sections
from .curves import Curves
from .page import Page
from .reports import lead_of
from .server import Server

_FRAMES = 12  # the latest, whose fields can be scrubbed
_BUSY_SHARE = 0.1  # of the time that the page may take while rows are waiting


class Live:
    def __init__(self, model: Model, port: int, kept: Journal) -> None:
        self._model, self._kept, self._comm = model, kept, spaces.comm_of(model.space)
        self._view: sections.FieldView | None = None
        self._count, self._ended, self._cost = 0, time.monotonic(), 0.0

        def start() -> None:
            (page := Page(f"femda: {model.name}")).text("femda is waiting for the next row of readings.")
            self._server = Server(port, page)
            print(f"femda: the live page is at {self._server.url}", file=sys.stderr, flush=True)

        on_root(self._comm, start)

    def __enter__(self) -> "Live":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._comm.rank == 0:
            self._server.close()

    def __call__(self, job: Reconstruction, is_idle: bool) -> None:
        """Shows the job's latest frame. While rows are waiting, it does so only now and then."""
        start = time.monotonic()
        is_due = is_idle or start - self._ended > max(self._cost / _BUSY_SHARE, 0.5)
        if job.diagnostics.frames == self._count or not self._comm.bcast(is_due):
            return
        model, summary, self._count = self._model, job.latest(), job.diagnostics.frames
        view = self._view = self._view or sections.FieldView(model, job.findings, {}, True)
        view.add(job.shown)
        view.keep_last(_FRAMES)
        series = Curves(job.digest) if job.digest.count > 1 else None
        groups, learnt = [sections.fitted_sensors(model, job.shown.estimate)], job.passes.run.bias

        def publish() -> None:
            page = sections.opening(model, lead_of(job), summary["verdict"], self._kept.warnings[-5:])
            sections.on_readings(page, view, groups, summary, series, learnt, job.passes.when)
            self._server.publish(page)

        on_root(self._comm, publish)
        self._ended = time.monotonic()
        self._cost = self._ended - start
