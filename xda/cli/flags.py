"""The flags that commands share: the methods' options, made from the methods, and the inputs."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.errors import XdaError
from xda.io.opening import open_background
from xda.methods.base import Method, option_names, parameters, registered
from xda.methods.families import AnalysisMethod

METHODS = [kind for kind in registered("analyze") if issubclass(kind, AnalysisMethod)]
METHOD_NAMES = ", ".join(kind.name for kind in METHODS)
METHOD_HELP = f"{METHOD_NAMES}. By default letkf with members, and oi without."
_ONLY_IN_PYTHON = ("operators",)
# Where the last method's own description would not do for all.
_HELP = {
    "localization": "For enkf and denkf: R tapers the errors at each column, B the covariances.",
    "max_obs": "Each column takes at most so many nearest observations.",
}
_SWITCHES = ("qc", "rotate")  # which may stand without a value
_WORDS = {"none": None, "true": True, "false": False}


def parse(text: str) -> Any:
    """none, true, 3, 0.5, a pair 0:1, a list a,b, a mapping a=1,b=2, or else the text itself."""
    text = text.strip()
    if "," in text:
        return merge([parse(part) for part in text.split(",")])
    if "=" in text:
        key, _, value = text.partition("=")
        return {key.strip(): parse(value)}
    if ":" in text and not re.match(r"(boxcox|sqrt|log|log1p|logit):", text):
        return tuple(parse(part or "none") for part in text.split(":"))
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    return _WORDS.get(text.lower(), text)


def merge(values: Sequence[Any]) -> Any:
    """What a repeated flag means."""
    if all(isinstance(value, dict) for value in values):
        merged: dict[str, Any] = {}
        for key, each in (item for value in values for item in value.items()):
            is_nested = isinstance(each, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | each if is_nested else each
        return merged
    flat = [each for value in values for each in (value if isinstance(value, list) else [value])]
    return flat[0] if len(flat) == 1 else flat


def pairs(texts: Sequence[str], flag: str, example: str) -> list[tuple[str, str]]:
    """NAME=VALUE, kept as text."""
    parts = [
        part for text in texts for part in (text.split(",") if text.count("=") > 1 else [text])
    ]
    for part in parts:
        if "=" not in part:
            raise XdaError(f"{flag} takes NAME=VALUE, as in {flag} {example}; got {part!r}.")
    return [(name.strip(), value.strip()) for name, _, value in (p.rpartition("=") for p in parts)]


def files_named(given: dict[str, Sequence[str]]) -> list[Path]:
    return [Path(text) for text in given.get("ensemble", ())]


def method_options(given: dict[str, Sequence[str]]) -> dict[str, Any]:
    options = {
        name: merge([parse(text) for text in texts]) for name, texts in given.items() if texts
    }
    if files := files_named(given):
        options["ensemble"] = open_background(files, {})
    return options


def with_method_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    users: dict[str, list[type[Method]]] = {}
    for kind in METHODS:
        for option in option_names(kind):
            users.setdefault(option, []).append(kind)
    for option in sorted(set(users) - set(_ONLY_IN_PYTHON), reverse=True):
        kinds = users[option]
        scope = "" if len(kinds) == len(METHODS) else f" [{', '.join(kind.name for kind in kinds)}]"
        switch: dict[str, Any] = (
            {"is_flag": False, "flag_value": "true"} if option in _SWITCHES else {}
        )
        entry = _HELP.get(option) or parameters(kinds[-1]).get(option, "").partition("\n")[2]
        text = " ".join(entry.replace("`", "").split())
        flag = f"--{option.replace('_', '-')}"
        command = click.option(flag, multiple=True, metavar="VALUE", help=text + scope, **switch)(
            command
        )
    return command


# Which background and observations to read


Command = Callable[..., Any]
PATH = click.Path(path_type=Path)

_ROLE_FLAGS = (
    click.option(
        "--role",
        multiple=True,
        metavar="ROLE=NAME",
        help="Name a coordinate: member, lat, lon, x, y, z, time, pressure, depth, height, level "
        "or mask.",
    ),
    click.option("--periodic", multiple=True, metavar="AXIS", help="An axis that wraps."),
)
_READING_FLAGS = (
    click.option("--obs", multiple=True, required=True, type=PATH, help="A file of observations."),
    click.option("--rename", multiple=True, metavar="OLD=NEW", help="Rename a column or variable."),
    click.option("--units", multiple=True, metavar="NAME=UNIT", help="State an observed unit."),
    click.option("--missing", multiple=True, metavar="MARK", help="A mark for missing values."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    click.option("--decimal", metavar="SIGN", help="The tables' decimal sign."),
    click.option("--encoding", metavar="NAME", help="The tables' text encoding."),
    click.option("--reject", multiple=True, metavar="NAME=FLAGS", help="A column's bad flags."),
    click.option("--explain", is_flag=True, help="Say what each column is taken to be."),
)


def with_role_flags(command: Command) -> Command:
    for flag in reversed(_ROLE_FLAGS):
        command = flag(command)
    return command


def with_reading_flags(command: Command) -> Command:
    for flag in reversed(_READING_FLAGS):
        command = flag(command)
    return command


def pop_background(paths: Sequence[Path], given: dict[str, Any]) -> xr.Dataset:
    """Open the files with the role flags, which are taken out of `given`."""
    roles: dict[str, list[str]] = {}
    for name, holder in pairs(given.pop("role"), "--role", "member=init"):
        roles.setdefault(name, []).append(holder)
    axes = [parse(axis) for axis in given.pop("periodic")]
    return open_background(paths, roles, merge(axes) if axes else None)


def pop_reading(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `read_observations`, taken out of `given`."""
    reading = {key: given.pop(key) for key in ("missing", "dayfirst", "decimal", "encoding")}
    reading["rename"] = dict(pairs(given.pop("rename"), "--rename", "Temp=t2m"))
    reading["units"] = dict(pairs(given.pop("units"), "--units", "t2m=degC"))
    marks = [each.partition("=") for each in given.pop("reject")]
    if not all(name and sign for name, sign, _ in marks):
        raise click.BadParameter("Write it like t2m_qc=3,4.", param_hint="--reject")
    reading["reject"] = {name: [*filter(None, bad.split(","))] for name, _, bad in marks}
    return reading | {"explain": given.pop("explain")}
