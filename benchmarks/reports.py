"""The report of a large mesh and of a long series: its size, the time to open it, and the time to write it."""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from history import TODAY, as_at
from reference import ambient, noisy, seconds, square, states, voxels

import femda

STILL = "240dc26"  # the last commit whose report was made of still pictures


def _opening(page: Path) -> float:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))

        def opened() -> None:
            (tab := browser.new_page()).goto(page.as_uri())
            tab.wait_for_selector("body[data-drawn]", timeout=300_000)
            tab.close()

        return seconds(opened)


def report():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        options = {"cwd": folder, "env": dict(os.environ), "check": True, "capture_output": True}
        (folder / "still").mkdir()
        earlier = as_at(STILL, folder / "still")
        subprocess.run([*TODAY, "femda", "run", "fin", "--trials", "4", "-o", "fin"], **options)
        unit = _opening(folder / "fin/report.html")
        for label, unknowns, frames in (("1,000,000 unknowns", 10**6, 1), ("100,000 frames", 2500, 10**5)):
            space = square(unknowns)
            sensors, background = (
                voxels(space, 8, 8),
                femda.pod(femda.Snapshots(states(space, 64)), femda.l2(space), 30),
            )
            femda.save(femda.Model(background, ambient(space), sensors), folder / "model.h5")
            np.savetxt(
                folder / "log.csv", noisy(sensors, frames), "%.5f", ",", header=",".join(sensors.names), comments=""
            )
            words = "femda", "estimate", "model.h5", "log.csv", "--frames", "0", "-o", "out"
            still, own = (
                seconds(partial(subprocess.run, [*python, *words], **options), 1) for python in (earlier, TODAY)
            )
            page = folder / "out/report.html"
            yield f"the report of {label}: megabytes", page.stat().st_size / 1e6, "≤ 15"
            yield f"the same: time to open it, over that of `fin` ({unit:.1f} s)", _opening(page) / unit, "≤ 3"
            yield f"the same: time of the command ({own:.0f} s), over that with still pictures", own / still, "≤ 1"
