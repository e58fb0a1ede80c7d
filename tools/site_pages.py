"""An MkDocs hook: makes the site's pages that come from the README, the examples and the docstrings."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
MODULES = {
    "femda": "femda/__init__.py",
    "femda.sensors": "femda/sensors/__init__.py",
    "femda.noise": "femda/noise.py",
    "femda.plots": "femda/plots.py",
}


def overview() -> str:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    return re.sub(r"\[([^]]+)\]\((LICENSE|CITATION.cff)\)", r"\1", readme)


def examples() -> str:
    parts = ["# Examples\n\nThese are the files of the folder `examples/`."]
    for path in sorted((ROOT / "examples").glob("*.*")):
        language = "python" if path.suffix == ".py" else "sh"
        parts.append(f"## {path.name}\n\n```{language}\n{path.read_text(encoding='utf-8')}```")
    return "\n\n".join(parts)


def reference() -> str:
    parts = ["# Python reference"]
    for module, file in MODULES.items():
        statements = ast.parse((ROOT / file).read_text(encoding="utf-8")).body
        (names,) = (s.value for s in statements if isinstance(s, ast.Assign) and ast.unparse(s.targets[0]) == "__all__")
        parts.append(f"::: {module}\n    options:\n      members: false\n      heading_level: 2")
        own = [name for name in ast.literal_eval(names) if f"{module}.{name}" not in MODULES]
        own.sort(key=lambda name: name != "PBDW")  # the other estimators refer to it
        parts += [f"::: {module}.{name}" for name in own if module == "femda" or name != "Sensors"]
    return "\n\n".join(parts)


def on_files(files, config):
    for name, make in {"index.md": overview, "examples.md": examples, "api.md": reference}.items():
        files.append(File.generated(config, name, content=make()))
    return files


def on_page_markdown(markdown, **_):
    """Links that leave docs/ work in the repository, and get their counterparts here."""
    return re.sub(r"\]\(\.\./examples[^)]*\)", "](examples.md)", markdown).replace("](../problems)", "](gallery.md)")
