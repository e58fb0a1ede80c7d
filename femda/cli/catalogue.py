"""The commands that offer problems."""

import re
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..files.atomic import writing
from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root
from ..workflow import loading
from .options import Summary


def list_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    return loading.built_in()


def new_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    path = Path(arguments.name if arguments.name.endswith(".py") else f"{arguments.name}.py")
    name = "".join(word.capitalize() for word in re.findall(r"[A-Za-z][A-Za-z0-9]*", path.stem)) + "Problem"

    def write() -> None:
        if path.exists():
            raise FemdaError(f"{path} exists already. Choose another name, or remove it.")
        template = Path(__file__).with_name("template.py").read_text(encoding="utf-8")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(template.replace("Template", name).replace("template.py", path.name), encoding="utf-8")

    on_root(comm, write)
    return {"output": str(path), "next": f"femda run {path}"}
