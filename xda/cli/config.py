"""Options in a TOML file, under the names that they have in Python."""

import json
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xda.errors import XdaError, suggestion

_LARGEST = 1_000_000  # bytes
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
    settings = {key.replace("-", "_"): value for key, value in _parsed(path).items()}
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
    return {key: _with_nulls(each) if key in nullable else each for key, each in settings.items()}


def _parsed(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise XdaError(f"There is no file {str(path)!r}. `xda tune -o FILE.toml` writes one.")
    if path.stat().st_size > _LARGEST:
        raise XdaError(f"{str(path)!r} is too large for a file of options. Give a TOML file.")
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise XdaError(
            f'{str(path)!r} is not TOML in UTF-8: {error}. Write lines like radius = "300 km".'
        ) from error


def _is_text(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str)


def _with_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nulls(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_nulls(each) for each in value]
    return None if isinstance(value, str) and value.lower() == "none" else value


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
