"""What programs may rely on. A line of public_surface.txt may be added, but never taken away."""

import inspect
from dataclasses import fields
from pathlib import Path

import xda
from xda.accessor import Accessor
from xda.cli import main
from xda.cycling.choosing import time_methods
from xda.cycling.inversion import methods as inverse
from xda.methods import METHODS
from xda.observations.status import Status
from xda.options import explanation

ALL_METHODS = {
    **METHODS,
    **{f"{name} in time": method for name, method in time_methods().items()},
    **{f"{each.name} in invert": each for each in (inverse.ES, inverse.ESMDA, inverse.IES)},
}


def call(name, function):
    arguments = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in arguments if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def members(name, kind):
    for member, function in inspect.getmembers(kind, inspect.isfunction):
        if not member.startswith("_"):
            yield call(f"{name}.{member}", function)


def surface():
    yield from members("ds.xda", Accessor)
    for module in (xda, xda.diagnostics, xda.models):
        for short in module.__all__:
            name, each = f"{module.__name__}.{short}", getattr(module, short)
            is_error = isinstance(each, type) and issubclass(each, Exception)
            if not callable(each) or is_error or each in METHODS.values():
                yield name
                continue
            yield call(name, each)
            yield from members(name, each) if isinstance(each, type) else ()
    for name, method in ALL_METHODS.items():
        yield f"method {name}: " + ", ".join(
            f"{each.name}={each.default!r}" for each in fields(method)
        )
    for name, command in main.commands.items():
        yield f"xda {name}: " + " ".join(
            flag for each in command.params for flag in (*each.opts, *each.secondary_opts)
        )
    yield "status: " + ", ".join(f"{each.name.lower()}={each.value}" for each in Status)


def test_the_public_surface_is_the_recorded_one():
    assert (
        list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    )


def test_every_option_is_explained():
    options = [
        (name, method, each.name) for name, method in ALL_METHODS.items() for each in fields(method)
    ]
    assert [
        (name, option) for name, method, option in options if not explanation(method, option)
    ] == []
