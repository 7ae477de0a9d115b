"""The TOML file that states a run."""

import datetime
import inspect
import runpy
from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import xarray as xr

from xda.cycling.external.program import Program, texts
from xda.cycling.loop import cycle
from xda.errors import XdaError, listing, suggestion
from xda.io.opening import open_background
from xda.io.toml import read_toml, with_nulls

_NEEDED = ("start", "every", "observations", "store", "model")
_OPTIONAL = (
    *("calendar", "until", "method", "observe_every", "increment_every"),
    *("keep", "increments", "options", "reading"),
)


def arguments_in(path: Path) -> dict[str, Any]:
    """Those of `cycle`. Paths count from the present folder."""
    stated = read_toml(path)
    _check_keys(stated, "The file", _NEEDED, _OPTIONAL)
    options = _section(stated, "options")
    if misplaced := options.keys() & inspect.signature(cycle).parameters.keys():
        raise XdaError(f"[options] is for the method. Move {listing(misplaced)} to the file's top.")
    texts(stated["observations"], "observations")
    calendar = stated.pop("calendar", None)
    stated |= {key: _time(stated[key], calendar) for key in ("start", "until") if key in stated}
    scripts = _Scripts()
    model = _program(_section(stated, "model"), scripts)
    renamed = {"initial": stated.pop("start"), "obs": stated.pop("observations"), "model": model}
    return stated | renamed | {key: _option(key, each, scripts) for key, each in options.items()}


def _time(given: Any, calendar: Any) -> Any:
    given = given.isoformat() if isinstance(given, datetime.date) else given
    if calendar is None:
        return given
    try:
        return xr.date_range(given, periods=1, calendar=calendar, use_cftime=True)[0]
    except (ValueError, TypeError, AttributeError, KeyError) as error:
        raise XdaError(
            f"{given!r} is no date in the calendar {calendar!r}. Write it like 2020-01-31, "
            'in a CF calendar such as "noleap" or "360_day".'
        ) from error


def _section(stated: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(section := stated.pop(name, {}), dict):
        raise XdaError(f"{name} must be a section that begins with [{name}]; got {section!r}.")
    return section


def _check_keys(
    stated: Mapping[str, Any], where: str, needed: Collection[str], optional: Collection[str]
) -> None:
    for key in (key for key in stated if key not in (*needed, *optional)):
        if key in (*_NEEDED, *_OPTIONAL):
            raise XdaError(f"{where} has no key {key!r}. Move it above the first section.")
        raise XdaError(
            f"{where} has the unknown key {key!r}. {suggestion(key, [*needed, *optional])}"
        )
    if missing := [key for key in needed if key not in stated]:
        raise XdaError(f"{where} lacks {listing(missing)}. Add it.")


class _Scripts:
    """The user's Python files. Each runs once, so that its functions share its variables."""

    def __init__(self) -> None:
        self._names: dict[Path, dict[str, Any]] = {}

    def function(self, given: Any, key: str) -> Any:
        file, _, name = str(given).rpartition(":")
        if not (path := Path(file).resolve()).is_file():
            raise XdaError(
                f'{key} must name a Python file and a function in it, as in "model.py:read"; got '
                f"{given!r}" + (", and there is no such file." if file else ".")
            )
        try:
            names = self._names[path] = self._names.get(path) or runpy.run_path(str(path))
        except Exception as error:
            raise XdaError(f"Loading {file!r} failed: {type(error).__name__}: {error}") from error
        if name not in names:
            own = [each for each in names if callable(names[each])]
            raise XdaError(f"{file!r} has no function {name!r}. {suggestion(name, own)}")
        return names[name]


def _program(stated: dict[str, Any], scripts: _Scripts) -> Program:
    needed = [each.name for each in fields(Program) if each.default is MISSING]
    optional = [each.name for each in fields(Program) if each.name not in needed]
    _check_keys(stated, "[model]", needed, optional)
    own = {key: scripts.function(stated[key], key) for key in ("read", "write") if key in stated}
    return Program(**stated | own)


def _option(name: str, value: Any, scripts: _Scripts) -> Any:
    if name == "operators" and isinstance(value, dict):
        return {key: scripts.function(each, f"operators.{key}") for key, each in value.items()}
    if name == "ensemble" and isinstance(value, str | list):
        return open_background([Path(each) for each in texts(value, name)], {})
    return with_nulls(value)
