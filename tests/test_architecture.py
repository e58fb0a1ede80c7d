"""The rules of docs/architecture.md."""

import ast
import importlib.util
import re

import femda

from support import ROOT

PACKAGE = ROOT / "femda"
SOURCES = sorted(path for path in PACKAGE.rglob("*.py") if path.parts[len(PACKAGE.parts)] not in ("problems", "meshes"))
# The table of floors, from the top.
FLOORS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)[::-1]
# The lowest floor that may know a library, and the floors that must not.
LOWEST = {"h5py": "files", "meshio": "files", "csv": "files", "matplotlib": "report", "argparse": "cli"}
BARRED = {"inference": {"ufl", "dolfinx", "petsc4py", "slepc4py", "mpi4py"}, "estimators": {"ufl"}}
DOLFINX = {"_cpp_object", "_petsc_x"}


def imports(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_each_folder_is_a_floor_and_no_import_runs_upwards():
    assert sorted(FLOORS) == sorted({path.relative_to(PACKAGE).parts[0] for path in SOURCES if path.parent != PACKAGE})
    wrong = []
    for path in (path for path in SOURCES if path.parent != PACKAGE):
        parts = path.relative_to(ROOT).parts
        for name in imports(path, ".".join(parts[:-1])):
            top, room = f"{name}.".split(".")[:2]
            needed = room if top == "femda" else LOWEST.get(top, FLOORS[0])
            height = FLOORS.index(needed) if needed in FLOORS else len(FLOORS) - 1  # the loose modules are on top
            above_arrays = parts[1] == "inference" and top == "femda" and room not in ("inference", "runtime")
            if height > FLOORS.index(parts[1]) or top in BARRED.get(parts[1], ()) or above_arrays:
                wrong.append(f"{path.name} imports {name}")
    assert not wrong


def test_few_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 5


def borrowed(source):
    """Underscored names that the source imports, or uses as members without defining them."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
            defined |= {getattr(getattr(line, "target", None), "id", "") for line in node.body}
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used |= {f"{alias.name} " for alias in node.names if not alias.name.endswith("__")}
    return {name for name in used - defined - DOLFINX if name.startswith("_") and not name.endswith("__")}


def test_an_underscore_means_this_file_only():
    assert borrowed("from a import _b\nc._d = self._e\nself._f = c._f") == {"_b ", "_d", "_e"}
    others = (
        path
        for folder in ("problems", "meshes", "examples", "validation", "benchmarks")
        for path in (ROOT / folder).rglob("*.py")
    )
    assert not {path.name: names for path in (*SOURCES, *others) if (names := borrowed(path.read_text()))}


def test_built_in_problems_and_examples_use_only_what_users_can():
    for path in (*(ROOT / "problems").rglob("*.py"), *(ROOT / "examples").glob("*.py")):
        members = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)]
        assert {node.attr for node in members if getattr(node.value, "id", "") == "femda"} <= set(femda.__all__), (
            path.name
        )
        assert "internal" not in {node.attr for node in members}, path.name
        inner = [name for name in imports(path, "femda.problems") if name.startswith("femda.")]
        assert all(name.split(".")[1] in ("meshes", "problems", *femda.__all__) for name in inner), path.name


def test_every_folder_is_packaged():
    packages = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES}
    assert packages <= set(re.findall(r'"(femda[\w.]*)"', (ROOT / "pyproject.toml").read_text()))
