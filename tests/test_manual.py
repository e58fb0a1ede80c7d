"""Runs every example of the manual. The pages share a folder, since they build on the tutorial's files."""

import contextlib
import io
import json
import re
import runpy
import shlex
import sys

import numpy as np
import pytest

import femda
from femda.cli import main

from support import DATA, ROOT, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
# The first installs the stack. The other's commands are those of the worked examples, at full size.
NOT_RUN = {"installation", "validation"}
PAGES = {path.stem: BLOCK.findall(path.read_text()) for path in sorted((ROOT / "docs").glob("*.md"))}
PAGES = {name: blocks for name, blocks in PAGES.items() if blocks and name not in NOT_RUN}
NEEDS = {"solver": ["time"], "tutorial": []}
MODULES = ("plate", "rod")  # the pages write these, and other tests import others of the same names


def run_line(line):
    words = shlex.split(re.sub(r"^mpirun -n \d+ ", "", line).replace("--serve 8000", "--serve 0"), comments=True)
    if words[0] == "python":
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", words[1:])
            runpy.run_path(ROOT / words[1], run_name="__main__")
    else:
        assert words[0] == "femda" and main(words[1:] + ["--idle", "0.2"] * ("--follow" in words)) == 0, line


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """Runs a page once, and gives its variables."""
    folder, done = tmp_path_factory.mktemp("manual"), {}
    (folder / "data").symlink_to(DATA)

    def run(name):
        if name not in done:
            for earlier in NEEDS.get(name, [] if name.startswith("example-") else ["tutorial"]):
                run(earlier)
            variables = {"__name__": "page", "folder": folder}
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                for language, title, code in PAGES[name]:
                    if title:
                        (folder / title).write_text(code)
                    elif language == "python":
                        exec(compile(code, f"{name}.md", "exec"), variables)
                    elif language == "text":  # what was printed, but for the last digits
                        assert re.sub(r"[\d.\s]+", " ", code).strip() in re.sub(r"[\d.\s]+", " ", printed.getvalue())
                    else:
                        assert language == "sh"
                        list(map(run_line, code.splitlines()))
            done[name] = variables
        return done[name]

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        for module in MODULES:
            patch.delitem(sys.modules, module, raising=False)
        yield run
        for module in MODULES:
            sys.modules.pop(module, None)


def summary(found, name):
    return json.loads((found["folder"] / name / "summary.json").read_text())


def within_band(value, deviation, truth, share):
    return abs(value - truth) < 3 * deviation < share * truth


def twin_is_the_frozen_estimator(found):
    middle = femda.sensors.points(found["model"].space, [(0.5, 0.5)])
    return np.allclose(found["mean"], found["estimate"].predict(middle))


def source_is_at_the_second_heater(found):
    source = found["source"]
    return (
        np.hypot(*(source.function_space.tabulate_dof_coordinates()[source.x.array.argmax(), :2] - (0.95, 0.5))) < 0.15
    )


def field_is_found(found):
    (value, deviation), truth = found["estimate"].parameters()["log_k"], found["truth"].x.array
    return np.mean(np.abs(value.x.array - truth) < 3 * deviation.x.array) > 0.9


def bar_is_followed(found):
    bar, lines = found["bar"], found["lines"]
    truth = np.array([femda.sensors.points(bar.space, [0.5])(bar.solve(f, 0.37)) for f in lines])
    return np.linalg.norm(found["middle"] - truth) < 0.05 * np.linalg.norm(truth)


def rod_is_followed(found):
    middle = femda.sensors.points(found["rod"].space, [0.5])
    truth = np.array([middle(state) for state, _ in found["rod"].solve(0.013)])
    rows = (found["folder"] / "live/frames.csv").read_text().splitlines()
    return np.abs(found["middle"] - truth).max() < 0.05 * truth.max() and len(rows) == 61


def strip_has_its_peak(found):
    found = summary(found, "strip")
    peak, modulus = found["peaks"]["peak stress"], found["parameters"]["E"]["value"]
    assert found["sensors"] == 2 * 5224 and modulus == pytest.approx(221e3, rel=0.02) and found["verdict"]["suspects"]
    assert np.abs(np.subtract(peak["position"], (40, 10))) == pytest.approx([0, 4], abs=0.5)
    return peak["band"][0] < 399 < peak["band"][1] and np.ptp(peak["band"]) < 0.1 * 399  # the simulation's


def flow_beats_interpolation(found):
    check = summary(found, "nozzle")["check"]
    return check["relative_error"] < check["baselines"]["interpolation"] and check["coverage"] > 0.8


CLAIMS = {
    "tutorial": lambda found: summary(found, "trial")["errors"]["pbdw"]["mean"] < 0.005,
    "bias": lambda found: np.allclose(
        found["offsets"] + found["estimate"].bias()["alpha"][0] * 50, np.eye(12)[4], atol=0.3
    ),
    "uncertainty": lambda found: np.flatnonzero(found["estimate"].outliers).tolist() == [3],
    "derived": lambda found: found["cooled"].peaks == ["highest loss"] and found["peak"].value < 80,
    "shapes": lambda found: within_band(found["conductivity"], found["deviation"], 1.0, 0.2),
    "solver": lambda found: within_band(found["diffusivity"], found["deviation"], 0.013, 0.5),
    "loads": source_is_at_the_second_heater,
    "time": rod_is_followed,
    "twin": twin_is_the_frozen_estimator,
    "vibration": bar_is_followed,
    "example-heat": lambda found: np.nanmean(found["misses"] ** 2) < 0.4**2 and found["inside"].mean() > 0.8,
    "example-structure": strip_has_its_peak,
    "example-flow": flow_beats_interpolation,
    "example-vibration": lambda found: found["inside"].mean() > 0.9,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[needs_data] * name.startswith("example-")) for name in PAGES]
)
def test_a_pages_examples_run_and_do_what_it_says(page, name):
    if name == "twin":
        pytest.importorskip("onnxruntime")
    found = page(name)
    assert name not in CLAIMS or CLAIMS[name](found)


def test_the_tables_of_figures_are_those_that_were_measured():
    figures = runpy.run_path(ROOT / "tools/figures.py")
    marks = re.findall(r"<!-- figures: (.*?) -->", "".join(path.read_text() for path in figures["pages"]()))
    assert {key.partition("/")[0] for mark in marks for key in mark.split()} == set(figures["stored"]())
    for path in figures["pages"]():
        assert figures["filled"](path.read_text(), figures["stored"]()) == path.read_text(), path.name
