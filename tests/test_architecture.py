"""Imports run down the floors of docs/architecture.md."""

import ast
import importlib.util

import femda

from support import ROOT

FLOORS = [
    "compat errors exchange inputs limits parallel progress stack",
    "algebra basis krylov numbering products random_fields riesz spaces sparse substructuring",
    "background calibration decomposition inference noise observation parameters problem "
    "saddle sensors sites snapshots solver",
    "estimators placement",
    "files model workflow",
    "__main__ cli plots report",
]
FLOOR_OF = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms.split()}
# What a floor must not know of, and the lowest floor that may.
UFL_FREE, LOWEST = {3}, {"h5py": 4, "meshio": 4, "csv": 4, "matplotlib": 5, "argparse": 5, "html": 5}


def imports(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_no_import_runs_upwards():
    wrong = []
    for path in (ROOT / "femda").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] == "__init__":
            continue
        floor = FLOOR_OF[parts[1]]
        for name in imports(path, ".".join(parts[:-1])):
            top, room = f"{name}.".split(".")[:2]
            needed = FLOOR_OF.get(room, 0) if top == "femda" else LOWEST.get(top, 0)
            if needed > floor or (top == "ufl" and floor in UFL_FREE):
                wrong.append(f"{path.name} imports {name}")
    assert not wrong


def test_built_in_problems_use_only_what_users_can():
    for path in (ROOT / "problems").rglob("*.py"):
        tree = ast.walk(ast.parse(path.read_text()))
        used = {
            node.attr for node in tree if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "femda"
        }
        assert used <= set(femda.__all__), path.name
        inner = [name for name in imports(path, "femda.problems") if name.startswith("femda.")]
        assert all(name.split(".")[1] in ("meshes", "problems", *femda.__all__) for name in inner), path.name
