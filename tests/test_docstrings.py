"""Each public name says what it takes, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import femda

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (femda, femda.sensors, femda.noise, femda.plots)
    for name in module.__all__
    if callable(getattr(module, name))
}
MADE_BY_FEMDA = (femda.Background, femda.Domain, femda.Estimate, femda.Readings, femda.Sensors, femda.Tracker)


def run(name, text, names):
    test, failures = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
    results = doctest.DocTestRunner().run(test, out=failures.append, clear_globs=False)
    assert results.attempted
    assert not results.failed, "".join(failures)
    return test.globs


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        yield run("femda", femda.__doc__, {"__name__": "examples"})


@pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith(("Error", "Warning"))])
def test_the_example_runs(name, names):
    if name == "femda.export":
        pytest.importorskip("onnx")
    run(name, PUBLIC[name].__doc__, names)


def test_each_argument_is_described():
    calls = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
    for name, kind in PUBLIC.items():
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            calls |= {} if kind in MADE_BY_FEMDA else {name: kind}
            methods = {label: method for label, method in vars(kind).items() if inspect.isfunction(method)}
            calls |= {
                f"{name}.{label}": getattr(kind, label) for label in methods if label[0] != "_" or label == "__call__"
            }
    missing = [
        f"{name}: {argument.name}"
        for name, call in calls.items()
        for argument in inspect.signature(call).parameters.values()
        if argument.name != "self" and not (name.startswith("femda.Problem") and argument.kind.name.startswith("VAR"))
        if not re.search(rf"`{argument.name}`|\b{argument.name}:", inspect.getdoc(call) or "")
    ]
    assert not missing
