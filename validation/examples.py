"""python validation/examples.py [PROBLEM ...]: `femda run` on the built-in problems, with reports in femda-output."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator

from recording import covered, headline, percent, record

from femda.report.style import METHODS

SETTINGS = {
    "sine": ["", "alpha=0.2"],
    "jumps": ["", "strong=true"],
    "front": [""],
    "doppler": ["", "wall_filter=true"],
    "vessel": [""],
    "fin": [""],
    "plate": [""],
    "ice": [""],
    "wake": [""],
    "stenosis": [""],
}
HEADLINES = {
    "sine": "a sine seen with a 10 % bias",
    "front": "a curved front seen by 10 × 10 voxels",
    "vessel": "the velocity in a 3-D vessel, from one biased Doppler plane",
}


def run(name: str, setting: str) -> dict:
    words = [
        "run",
        name,
        "--json",
        "-o",
        f"femda-output/{name}-{setting}".rstrip("-"),
        *["--set", setting] * bool(setting),
    ]
    return json.loads(
        subprocess.run(
            [sys.executable, "-m", "femda", *words], env=dict(os.environ), check=True, stdout=subprocess.PIPE
        ).stdout
    )


def rows(label: str, summary: dict) -> Iterator[list[str]]:
    """`femda run` checks the bands of its best method only."""
    best = "smoother" if "smoother" in summary["variants"] else list(summary["errors"])[-1]
    for method, errors in (summary["errors"] | summary["variants"]).items():
        for field, own in errors["fields"].items():
            words = METHODS.get(method, method) + f", {field}" * (len(errors["fields"]) > 1)
            coverage = covered(summary["coverage"]["field values"]) if method == best else ""
            yield [label, words, *(percent(own[name]) for name in ("mean", "max", "of_variation")), coverage]
            label = ""


if __name__ == "__main__":
    for name in sys.argv[1:] or SETTINGS:
        found = {f"`{name} --set {own}`" if own else f"`{name}`": run(name, own) for own in SETTINGS[name]}
        record(f"run_{name}", [row for label, summary in found.items() for row in rows(label, summary)])
        if name in HEADLINES:
            summary = found[f"`{name}`"]
            plain, *_, best = (
                f"{percent(next(iter(errors['fields'].values()))['mean'])} by {METHODS[method]}"
                for method, errors in summary["errors"].items()
            )
            headline(name, HEADLINES[name], "simulated", best, plain, covered(summary["coverage"]["field values"]))
