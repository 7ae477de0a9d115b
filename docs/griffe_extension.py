"""Gives mkdocstrings what `help()` shows, since methods complete their docstrings on import."""

import inspect
from typing import Any

import griffe

import xda
from xda.accessor import Accessor


class AsImported(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        _update(pkg, xda)
        _update(pkg["accessor.Accessor"], Accessor)


def _update(parsed: Any, imported: Any) -> None:
    """A public object, and all public objects in it."""
    parsed = parsed.final_target if parsed.is_alias else parsed
    if parsed.docstring:
        parsed.docstring.value = inspect.getdoc(imported)
    if parsed.is_module:
        for name in imported.__all__:
            _update(parsed[name], getattr(imported, name))
    elif parsed.is_class and not issubclass(imported, Exception):
        for name, member in parsed.functions.items():
            if member.is_public and not member.is_special:
                _update(member, getattr(imported, name))
        parsed.set_member("__init__", griffe.Function("__init__", parameters=_options(imported)))


def _options(kind: type) -> griffe.Parameters:
    return griffe.Parameters(
        *(
            griffe.Parameter(
                each.name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in inspect.signature(kind).parameters.values()
        )
    )
