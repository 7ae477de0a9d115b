"""Options in a TOML file, under the names that they have in Python."""

import json
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xda.errors import XdaError, suggestion
from xda.io.toml import read_toml, with_nulls

_LIKE = {
    "method": (str, '"letkf"'),
    "ensemble": (str | list, '"static.nc"'),
    "rename": (dict, '{ Temp = "t2m" }'),
    "units": (dict, '{ t2m = "degC" }'),
    "reject": (dict, "{ t2m_qc = [3, 4] }"),
    "role": (dict, '{ member = "init" }'),
    "dayfirst": (bool, "true"),
    "decimal": (str, '","'),
    "encoding": (str, '"cp1252"'),
}
_OF_NAMES = ("ensemble", "rename", "units", "role")


def load(path: Path, known: Collection[str], nullable: Collection[str]) -> dict[str, Any]:
    """TOML has no null, so in the `nullable` options "none" stands for it."""
    settings = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    for key, value in settings.items():
        if key not in known:
            raise XdaError(
                f"{str(path)!r} sets an unknown option {key!r}. {suggestion(key, known)}"
            )
        kind, example = _LIKE.get(key, (object, ""))
        if not isinstance(value, kind) or (key in _OF_NAMES and not _is_text(value)):
            raise XdaError(f"In {str(path)!r}, write {key} as in {key} = {example}.")
    if names := settings.get("ensemble"):
        settings["ensemble"] = [path.parent / str(each) for each in np.ravel(names)]
    return {key: with_nulls(each) if key in nullable else each for key, each in settings.items()}


def _is_text(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str)


def dumps(settings: Mapping[str, Any], folder: Path) -> str:
    """The text of a file in this folder, which paths are made relative to."""
    own = dict(settings)
    if "ensemble" in own:
        own["ensemble"] = [_relative(each, folder) for each in own["ensemble"]]
    return "".join(f"{_entry(key, value)}\n" for key, value in own.items())


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(path.resolve())


def _entry(key: str, value: Any) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_]+', key) else _written(key)} = {_written(value)}"


def _written(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(str(key), each) for key, each in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, str | None):  # TOML's strings are JSON's, but for the character DEL
        text = json.dumps("none" if value is None else value, ensure_ascii=False)
        return text.replace("\x7f", "\\u007f")
    return str(value).lower()
