"""A MkDocs hook that writes the reference from the docstrings."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import xda
from xda.accessor import Accessor
from xda.cycling.choosing import time_methods
from xda.cycling.inversion import methods as inverse
from xda.methods import METHODS, Method
from xda.options import explanation

_OPTION = re.compile(r"^\w+(, \w+)*: .*(\n +.*)*\n?", re.MULTILINE)


def on_page_markdown(markdown: str, **_: Any) -> str:
    mark = "<!-- reference -->"
    return markdown.replace(mark, "\n\n".join(_sections())) if mark in markdown else markdown


def _sections() -> Iterator[str]:
    yield "## The accessor"
    for name in (name for name in vars(Accessor) if not name.startswith("_")):
        yield _entry(f"ds.xda.{name}", getattr(Accessor, name))
    for module in (xda, xda.diagnostics, xda.models):
        yield f"## {module.__name__}"
        for name in module.__all__:
            each = getattr(module, name)
            if callable(each) and each not in METHODS.values():
                yield _entry(f"{module.__name__}.{name}", each)
    yield "## Options of every method"
    yield _table(Method, [each.name for each in fields(Method)])
    families = {
        "One analysis": METHODS.values(),
        "With a model": time_methods().values(),
        "In invert": (inverse.ES, inverse.ESMDA, inverse.IES),
    }
    for title, family in families.items():
        yield f"## {title}"
        yield from map(_method, family)


def _entry(name: str, each: Any) -> str:
    try:
        arguments = inspect.signature(each).parameters.values()
    except ValueError:  # an exception
        arguments = inspect.Signature().parameters.values()
    plain = [one.replace(annotation=one.empty) for one in arguments if one.name != "self"]
    text = inspect.getdoc(each) or ""
    return f"### {name}\n\n```text\n{name}{inspect.Signature(plain)}\n\n{text}\n```"


def _method(method: type[Method]) -> str:
    exported = f" (xda.{method.__name__})" if method in METHODS.values() else ""
    text = _OPTION.sub("", inspect.cleandoc(method.__doc__ or "")).strip()
    common = {each.name for each in fields(Method)}
    own = [each.name for each in fields(method) if each.name not in common]
    return f"### {method.name}{exported}\n\n{text}\n\n{_table(method, own) if own else ''}"


def _table(method: type[Method], options: list[str]) -> str:
    defaults = {each.name: each.default for each in fields(method)}
    rows = (
        f"| `{name}` | `{defaults[name]!r}` | {explanation(method, name).replace('|', '&#124;')} |"
        for name in options
    )
    return "\n".join(["| option | default | meaning |", "| --- | --- | --- |", *rows])
