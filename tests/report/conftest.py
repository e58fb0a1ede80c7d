import shutil

import numpy as np
import pytest

import femda

from support import WORLD, bump, grid, interpolated, square

HOSTILE = '</script><img src=x onerror="window.hacked=1"><b>%{x}&amp;'


class Hot(femda.Problem):
    parameters, snapshot_count, mode_count = {"x": (0.3, 0.7), "y": (0.3, 0.7)}, 40, 16
    fields, length_unit, sigma = {"temperature": "K"}, "m", 0.02
    quantities = {"hot spot [K]": "max(temperature)"}

    def __init__(self, comm):
        self.space = square(10, ("Lagrange", 2), comm)
        self.sensors = femda.sensors.points(self.space, grid(6), names=[HOSTILE, *(f"T{k}" for k in range(1, 36))])

    def solve(self, x, y):
        return interpolated(self.space, lambda at: 10 + 20 * bump((x, y))(at))


@pytest.fixture(scope="module")
def hot():
    """A model, and twelve simulated frames of a spot that moves."""
    model = femda.train(problem := Hot(WORLD))
    ideal = [model.sensors(problem.solve(x, 0.45)) for x in np.linspace(0.35, 0.65, 12)]
    return model, np.random.default_rng(0).normal(ideal, 0.02)


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with driver.sync_playwright() as started:
        flags = ["--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield (own := started.chromium.launch(executable_path=program, args=flags))
        own.close()


@pytest.fixture
def opened(browser):
    """Opens a page with the network off. In the end, it must have had no error, and have asked for nothing else."""
    problems, contexts = [], []

    def open_page(address, width=1200, waits=True):
        contexts.append(browser.new_context(viewport={"width": width, "height": 1500}, offline="file:" in address))
        contexts[-1].set_default_timeout(180_000)
        page = contexts[-1].new_page()
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda own: own.url.startswith((address, "data:", "blob:")) or problems.append(own.url))
        page.goto(address)
        if waits:
            page.wait_for_selector("body[data-drawn]")
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not problems
