"""python benchmarks/run.py [CASE...]: measures, and writes the docs' tables. Each case has a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tools"))
import figures

CASES = ["sizes", "pod", "deep_pod", "representers", "frames", "fields", "variants", "training"]
CASES += [
    "full_field",
    "long_full_field",
    "log_with_gaps",
    "tracker",
    "local_backgrounds",
    "command",
    "tables",
    "first_field",
]
CASES += ["ordinary", "frozen", "troubled_series", "start", "report"]
CASES += ["responses", "frames_with_loads", "lorenz", "gauss_newton_step", "large_ensemble", "spectral_lines"]
CASES += ["image", "cube", "growth", "beyond_memory", "series", "many_states", "ice"]
# One BLAS thread, with the kernels that each library picks for itself.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
ENVIRONMENT |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)  # or each start would compile femda


def measure(case, ranks=1):
    words = [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), sys.executable, __file__, "--inside", case]
    return json.loads(
        subprocess.run(words, env=ENVIRONMENT, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
    )


def rows(case):
    if case == "sizes":
        return [row for size in ("small_size", "middle_size", "large_size") for row in measure(size)]
    if case == "representers":
        (row, (_, one, _, _)), (_, (_, two, _, memory)) = measure(case), measure(case, ranks=2)
        return [row, ("the same: speed on 2 ranks over 1", one / two, "≥ 1", memory)]
    if case == "long_full_field":
        ((_, one, _, _),), ((_, two, _, memory),) = measure(case), measure(case, ranks=2)
        return [("256 frames of 8,100 voxels with gaps: speed on 2 ranks over 1", one / two, "≥ 1.6", memory)]
    if case == "large_ensemble":
        one, two = measure(case), measure(case, ranks=2)
        return [*one, ("the same cycle: speed on 2 ranks over 1", one[0][1] / two[0][1], "≥ 1.6", two[0][3])]
    if case == "image":
        (small,), (large,) = measure(case), measure("large_image")
        ((*_, shared),) = measure("large_image", ranks=2)
        return [
            small,
            large,
            ("the same: time over that of 50,000", large[1] / small[1], "≤ 25", large[3]),
            ("the same: peak GB", large[3], "≤ 6", large[3]),
            ("the same: memory on each of 2 ranks over that on 1", shared / large[3], "≤ 0.6", shared),
        ]
    if case == "growth":
        pairs = zip(measure("small_stages"), measure("large_stages"), strict=True)
        return [
            (f"ten times the unknowns: growth of {small[0]}", large[1] / small[1], "≤ 12", large[3])
            for small, large in pairs
        ]
    return measure(case)


def inside(case):
    import commands
    import frames
    import lines
    import loads
    import reports
    import scale
    import sizes
    import solving
    import speed
    import twin

    modules = speed, scale, frames, commands, loads, solving, lines, twin, sizes, reports
    work = next(vars(module)[case] for module in modules if case in vars(module))
    found = [(*row, scale.peak()) for row in work()]
    if scale.WORLD.rank == 0:
        print(json.dumps(found))


def number(figure):
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.2g}" if figure < 1 else f"{figure:.3g}"


def cells(what, *rest):
    """A figure that misses its target is bold."""
    if len(rest) != 3:
        return what, *map(number, rest)
    figure, target, memory = rest
    limit = float(target[2:].replace(",", "")) if target[:1] in ("≤", "≥") else figure
    is_missed = figure > limit if target.startswith("≤") else figure < limit
    return what, f"**{number(figure)}**" if is_missed else number(figure), target, f"{memory:.1f}"


if sys.argv[1:2] == ["--inside"]:
    inside(sys.argv[2])
else:
    figures.record("machine", [cells(*row[:2]) for row in measure("machine")])
    for case in sys.argv[1:] or CASES:
        figures.record(case, [cells(*row) for row in rows(case)])
