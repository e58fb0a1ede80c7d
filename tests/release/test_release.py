"""A program written against a release keeps working. The files beside this one come from a release, and never change.

A release whose answers are those of the one before it has no file of answers.
"""

import csv
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from support import write

HERE = Path(__file__).parent


def released(kind):
    return [pytest.param(json.loads(path.read_text()), id=path.stem) for path in sorted(HERE.glob(f"{kind}-*.json"))]


def still_takes(now, before):
    """Arguments keep their place, kind and default. New ones are optional, and push no old one aside."""
    placed = [entry for entry in before if "POSITIONAL" in entry]
    optional = all(len(entry.split()) > 2 or "VAR_" in entry for entry in set(now) - set(before))
    return now[: len(placed)] == placed and set(before) <= set(now) and optional


@pytest.mark.parametrize("before", released("surface"))
def test_names_signatures_and_flags_stay(before):
    surface = runpy.run_path(str(HERE / "surface.py"))
    now = surface["library"]() | surface["flags"]()
    assert not before.keys() - now.keys()
    for name, entry in before.items():
        if isinstance(entry, list):
            assert still_takes(now[name], entry), name
        elif entry is not None:
            assert now[name]["nargs"] == entry["nargs"], name
            assert now[name]["required"] <= entry["required"], name
            assert not now[name]["choices"] or set(now[name]["choices"]) >= set(entry["choices"]) > set(), name
    commands = {name.split()[0] for name in before if " " in name}
    assert not [name for name in now.keys() - before.keys() if name.split()[0] in commands and now[name]["required"]]


@pytest.mark.parallel
@pytest.mark.parametrize("before", released("answers"))
def test_a_fixed_regularization_keeps_its_numbers(before):
    now = runpy.run_path(str(HERE / "answers.py"))["answers"]()
    for name, numbers in before.items():
        np.testing.assert_allclose(now[name], numbers, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("before", released("keys"))
def test_printed_keys_and_written_columns_stay(before, folder):
    assert not set(before) - set(runpy.run_path(str(HERE / "keys.py"))["keys"](folder))


def first_coefficients(folder):
    rows = csv.DictReader((folder / "live/frames.csv").read_text().splitlines())
    return np.array([float(row["a1"]) for row in rows])


@pytest.mark.parametrize("stored", sorted(HERE.glob("stored-*")), ids=lambda path: path.name)
def test_a_stored_model_opens_and_a_followed_log_goes_on(stored, tmp_path):
    keys, folder = runpy.run_path(str(HERE / "keys.py")), shutil.copytree(stored, tmp_path / "stored")
    done = (folder / "live/frames.csv").read_text()
    rows = keys["rod_log"](tmp_path / "log.csv").read_text().splitlines(keepends=True)
    log = write(folder / "log.csv", (stored / "log.csv").read_text() + "".join(rows[1 + keys["FOLLOWED"] :]))
    assert keys["follow"](folder, log)["frames"] == 60
    assert (folder / "live/frames.csv").read_text().startswith(done)

    # The filter has kept its past: it goes on as one that has followed the whole log does.
    resumed = first_coefficients(folder)
    shutil.rmtree(folder / "live")
    keys["follow"](folder, log)
    whole = first_coefficients(folder)
    np.testing.assert_allclose(resumed[keys["FOLLOWED"] :], whole[keys["FOLLOWED"] :], atol=0.1 * whole.std())
