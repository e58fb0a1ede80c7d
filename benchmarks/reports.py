"""The report of a large mesh and of a long series: its size, the time to open it, and the time to write it."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from reference import ambient, noisy, seconds, square, states, voxels

import femda

HERE = Path(__file__).resolve().parent
STILL = "240dc26"  # the last commit whose report was made of still pictures
# Runs the command of the femda in a folder. An editable install may come before the search path.
COMMAND = """import sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder)]
sys.path.insert(0, sys.argv.pop(1))
from femda.cli import main
sys.exit(main())"""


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
        archive = subprocess.run(["git", "archive", STILL, "femda"], **options | {"cwd": HERE.parent})
        subprocess.run(["tar", "-x"], input=archive.stdout, **options)
        subprocess.run(
            [sys.executable, "-c", COMMAND, HERE.parent, "run", "fin", "--trials", "4", "-o", "fin"], **options
        )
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
            words = "estimate", "model.h5", "log.csv", "--frames", "0", "-o", "out"
            still, own = (
                seconds(
                    lambda home=home, words=words: subprocess.run(
                        [sys.executable, "-c", COMMAND, home, *words], **options
                    ),
                    1,
                )
                for home in (folder, HERE.parent)
            )
            page = folder / "out/report.html"
            yield f"the report of {label}: megabytes", page.stat().st_size / 1e6, "≤ 15"
            yield f"the same: time to open it, over that of `fin` ({unit:.1f} s)", _opening(page) / unit, "≤ 3"
            yield f"the same: time of the command ({own:.0f} s), over that with still pictures", own / still, "≤ 1"
