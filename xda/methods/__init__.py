"""One small frozen dataclass for each method: its options and its update.

Members that start with an underscore are for the pipeline, not for users.
"""

import importlib
import inspect
import pkgutil
from typing import Any

from xda.errors import XdaError, suggestion
from xda.methods.base import Method

__all__ = ["METHODS", "Method", "build"]


def _discover() -> dict[str, type[Method]]:
    """Every class in this folder that has a name of its own, so a new method is one file."""
    modules = [
        importlib.import_module(f"{__name__}.{each.name}")
        for each in pkgutil.iter_modules(__path__)
    ]
    classes = [
        each for module in modules for _, each in inspect.getmembers(module, inspect.isclass)
    ]
    named = {
        each.name: each for each in classes if issubclass(each, Method) and "name" in vars(each)
    }
    return dict(sorted(named.items()))


METHODS = _discover()


def build(method: str | Method | type[Method], options: dict[str, Any]) -> Method:
    """The method of this name, or a copy of this method, with the options set."""
    if isinstance(method, Method):
        return method._with(**options) if options else method
    if isinstance(method, type) and issubclass(method, Method):
        if method._ensemble and options.get("radius", 0) is None and not hasattr(method, "radius"):
            options = {name: each for name, each in options.items() if name != "radius"}
        return method(**options)  # a global method is what radius=None asks for
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise XdaError(
            f"There is no method {method!r} for one analysis. {suggestion(method, METHODS)} "
            "Further ones are in xda.cycle, xda.smooth and xda.invert."
        )
    return build(METHODS[method.lower()], options)
