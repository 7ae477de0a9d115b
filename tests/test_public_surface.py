"""What programs may rely on. A line of public_surface.txt may be added, but never taken away.

A later line about the same name adds its keywords, options or flags to the earlier ones.
"""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import xda
from xda.accessor import Accessor
from xda.cli import main
from xda.methods.base import registered
from xda.methods.families import AnalysisMethod
from xda.methods.in_time import TimeMethod
from xda.observations.table import Status

METHODS = [kind for kind in registered() if kind.__module__.startswith("xda.")]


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
            is_class = isinstance(each, type)
            is_plain = not callable(each) or (is_class and issubclass(each, Exception | xda.Method))
            yield name if is_plain else call(name, each)
            yield from members(name, each) if is_class and not issubclass(each, Exception) else ()
    for kind in METHODS:
        where = " in time" if issubclass(kind, TimeMethod) else " in invert"
        options = ", ".join(f"{each.name}={each.default!r}" for each in fields(kind))
        yield f"method {kind.name}{'' if issubclass(kind, AnalysisMethod) else where}: {options}"
    for name, command in main.commands.items():
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        yield f"xda {name}: " + " ".join(flags)
    yield "status: " + ", ".join(f"{each.name.lower()}={each.value}" for each in Status)


def promises(lines):
    """Each name, with each thing promised of it. An argument's position is one such thing."""
    for line in lines:
        name, mark, rest = re.fullmatch(r"([^(:]*)(\(|: |)(.*?)\)?", line).groups()
        positional, _, keywords = rest.partition("*, ") if mark == "(" else ("", "", rest)
        yield name, positional
        yield from ((name, each) for each in re.split(r",? ", keywords))


def test_the_public_surface_is_the_recorded_one():
    recorded = Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    assert set(promises(surface())) == set(promises(recorded))


def test_every_method_has_a_public_class():
    assert [kind for kind in METHODS if getattr(xda, kind.__name__, None) is not kind] == []
