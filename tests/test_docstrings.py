"""Every public name and method describes its parameters, and has an example that runs."""

import doctest
import inspect

import griffe
import matplotlib
import pytest
from matplotlib import pyplot

import xda
from xda.accessor import Accessor


def methods(name, kind):
    for member, each in inspect.getmembers(kind, inspect.isroutine):
        is_ours = (getattr(each, "__module__", None) or "").startswith("xda.")
        if is_ours and not member.startswith("_"):
            yield f"{name}.{member}", each


def exported(module):
    for member in module.__all__:
        name, each = f"{module.__name__}.{member}", getattr(module, member)
        if inspect.ismodule(each):
            yield from exported(each)
            continue
        yield name, each
        if inspect.isclass(each):
            yield from methods(name, each)


def public():
    """A method that several classes inherit comes once."""
    first = {}
    for name, each in [*methods("ds.xda", Accessor), *exported(xda)]:
        first.setdefault(getattr(each, "__func__", each), pytest.param(each, id=name))
    return list(first.values())


def docstring(each):
    """A method may inherit its docstring, but a class needs its own."""
    return inspect.cleandoc((each.__doc__ if inspect.isclass(each) else inspect.getdoc(each)) or "")


def parameters(each):
    try:
        return set(inspect.signature(each).parameters) - {"self"}
    except ValueError:  # an exception
        return set()


def described(each):
    sections = griffe.Docstring(docstring(each)).parse("numpy", warnings=False)
    return {
        entry.name.lstrip("*")
        for section in sections
        if section.kind.value in ("parameters", "other parameters")
        for entry in section.value
        if entry.description
    }


@pytest.fixture
def _scratch(tmp_path, monkeypatch):
    """Examples may write files and draw figures."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


@pytest.mark.usefixtures("_scratch")
@pytest.mark.parametrize("each", public())
def test_the_example_prints_what_it_says(each):
    test = doctest.DocTestParser().get_doctest(docstring(each), {}, each.__name__, None, 0)
    assert any(example.want for example in test.examples), "no example shows a result"
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(test, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize("each", public())
def test_every_parameter_is_described(each):
    assert parameters(each) - described(each) == set()
