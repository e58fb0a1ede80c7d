"""femda's public names, signatures and flags, as plain data. Run as a script, it prints them for a new release."""

import argparse
import importlib
import inspect
import json

from femda.cli.parser import parser

PROBLEMS = "doppler fin front ice jumps nozzle plate sine stenosis vessel wake"


def arguments(function):
    def default(value):
        return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "something"

    return [
        " ".join([p.name, p.kind.name, *([] if p.default is p.empty else [default(p.default)])])
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members(label, thing):
    """Each callable with its arguments, and each other member with None."""
    if not inspect.isclass(thing):
        return {label: arguments(thing) if inspect.isfunction(thing) else None}
    found = {label: None}
    for kind in reversed([kind for kind in thing.__mro__ if kind.__module__.startswith("femda")]):
        for name, member in (inspect.get_annotations(kind) | dict(vars(kind))).items():
            if not name.startswith("_") or name in ("__init__", "__call__", "__len__", "__getitem__", "__add__"):
                found[f"{label}.{name}"] = arguments(member) if inspect.isfunction(member) else None
    return found


def library():
    found = {}
    for module in ("femda", "femda.sensors", "femda.noise", "femda.plots"):
        for name in importlib.import_module(module).__all__:
            found |= members(f"{module}.{name}", getattr(importlib.import_module(module), name))
    for name in PROBLEMS.split():
        problem = getattr(importlib.import_module(f"femda.problems.{name}"), name.title())
        found |= {f"femda.problems.{name}.{m.__qualname__}": arguments(m) for m in (problem.__init__, problem.solve)}
    for name in ("load", "generate"):
        found |= members(f"femda.meshes.{name}", getattr(importlib.import_module("femda.meshes"), name))
    for name in ("Background", "Domain", "Estimate"):  # only femda makes these
        del found[f"femda.{name}.__init__"]
    return found


def flags():
    (commands,) = (action for action in parser(True)._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {"nargs": action.nargs, "required": action.required, "choices": action.choices or []}
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.metavar]
    }


if __name__ == "__main__":
    rows = [f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in (library() | flags()).items()]
    print("{\n" + ",\n".join(rows) + "\n}")
