"""The keys that the commands print, and the columns that they write. Run as a script, it prints them for a new release.

With a folder as its argument, it leaves there what a user would have stored: a model, a log, and a run that follows it.
"""

import femda

# isort: split
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from heated_rod import HeatedRod

from support import WORLD, command, write_table

FOLLOWED = 40  # frames of the log


def paths(entry, path):
    if isinstance(entry, list):
        return {path}.union(*(paths(item, path) for item in entry))
    if isinstance(entry, dict):
        return {path}.union(*(paths(value, f"{path}.{key}") for key, value in entry.items()))
    return {path}


def rod_log(path, frames=60):
    """Nine thermometers, of which one has an offset and one a spike."""
    problem, places = HeatedRod(WORLD, steps=60), np.linspace(0.1, 0.9, 9)
    sensors = femda.sensors.points(problem.space, places)
    values = np.random.default_rng(0).normal([sensors(u) for u, _ in problem.solve(0.0123)], 0.01)
    values[:, 3] += 0.5
    values[20, 6] += 9
    write_table(path.with_name("sensors.csv"), name=list("abcdefghi"), x=places)
    return write_table(path, time=0.5 * np.arange(frames), **dict(zip("abcdefghi", values[:frames].T, strict=True)))


def follow(folder, log):
    words = "--sensors", folder / "sensors.csv", "--follow", "--idle", 0, "-o", folder / "live"
    return command("estimate", folder / "rod.h5", log, *words)


def keys(folder):
    femda.train(HeatedRod(WORLD, steps=40), output=folder / "rod.h5")
    template, places = Path(femda.__file__).parent / "cli/template.py", np.random.default_rng(0).random((2, 30))
    fit, check = (
        write_table(folder / name, x=places[0, rows], y=places[1, rows], value=20 + 40 * places[0, rows])
        for name, rows in (("fit.csv", slice(20)), ("check.csv", slice(20, None)))
    )
    small, model, quiet = ("--set", "cells=6", "--snapshots", 16), folder / "plate.h5", ("--no-report", "-o")
    series = folder / "rod.h5", rod_log(folder / "log.csv"), "--sensors", folder / "sensors.csv", "--robust"
    printed = {
        "train": command("train", template, *small, "-o", model),
        "info": command("info", model),
        "place": command("place", model, "-m", 4, "-o", folder / "layout.csv"),
        "run": command("run", template, *small, "--trials", 2, "-o", folder / "run"),
        "estimate": command("estimate", model, fit, "--check", check, "--limit", "hottest>60", *quiet, folder / "one"),
        "series": command("estimate", *series, "--noise", "auto", "--forecast", 2, *quiet, folder / "series"),
        "follow": follow(folder, rod_log(folder / "log.csv", FOLLOWED)),
    }
    found = set().union(*(paths(summary, name) for name, summary in printed.items()))
    for table in (*folder.glob("one/*.csv"), *folder.glob("series/*.csv")):
        found |= {f"{table.parent.name}/{table.name}: {name}" for name in table.read_text().split("\n")[0].split(",")}
    return sorted(found)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(keys(Path(sys.argv[1] if len(sys.argv) > 1 else scratch)), indent=0, ensure_ascii=False))
