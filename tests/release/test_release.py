"""A program written against a release keeps working. The JSON files come from that release, and never change."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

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
