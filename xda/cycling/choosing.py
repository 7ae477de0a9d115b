"""From a name and options to a method that the loop can run."""

import functools
import importlib
import inspect
import pkgutil
from pathlib import Path
from typing import Any

import xarray as xr

from xda import methods
from xda.cycling.analysing import Cycled
from xda.cycling.base import TimeMethod
from xda.cycling.fixed_covariance import with_full_covariance
from xda.errors import XdaError, listing, suggestion
from xda.methods import Method


@functools.cache
def time_methods() -> dict[str, type[TimeMethod]]:
    """Every class in this folder that has a name of its own, so a new method is one file."""
    found = {}
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        if module.name.split(".")[2] in ("models", "inversion"):
            continue
        for _, each in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            if issubclass(each, TimeMethod) and isinstance(vars(each).get("name"), str):
                found[each.name] = each
    return dict(sorted(found.items()))


def choose(
    method: str | Method, options: dict[str, Any], door: str, initial: xr.Dataset
) -> TimeMethod:
    if isinstance(method, str):
        method = _named(method.lower(), door)  # type: ignore[assignment]
    kind: Any = method if isinstance(method, type) else type(method)
    if not issubclass(kind, Method):
        raise XdaError(f"There is no method {method!r}. {suggestion(method, _offered(door))}")
    doors = getattr(kind, "_doors", ("cycle",))
    if door not in doors:
        raise XdaError(
            f"{kind.name} is a method of xda.{doors[0]}. "
            f"xda.{door} takes {listing(_offered(door), 40)}."
        )
    if issubclass(kind, TimeMethod):
        return methods.build(method, options)  # type: ignore[return-value]
    if isinstance(method, type) and (full := with_full_covariance(kind.name, options, initial)):
        return full
    own = {name: value for name, value in options.items() if name != "model_error"}
    return Cycled.of(methods.build(method, own), options.get("model_error"))


def _named(name: str, door: str) -> type[Method]:
    kind = methods.METHODS.get(name) or time_methods().get(name)
    if kind is None:
        raise XdaError(f"There is no method {name!r}. {suggestion(name, _offered(door))}")
    return kind


def _offered(door: str) -> list[str]:
    own = [name for name, kind in time_methods().items() if door in kind._doors]
    return sorted([*own, *(methods.METHODS if door == "cycle" else ())])
