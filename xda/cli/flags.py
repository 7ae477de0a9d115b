"""The flags that commands share: the methods' options, made from the methods, and the inputs."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from xda.errors import XdaError
from xda.io.opening import open_background
from xda.methods.base import option_names, registered
from xda.methods.families import AnalysisMethod

type Command = Callable[..., Any]
PATH = click.Path(path_type=Path)

METHODS = [kind for kind in registered("analyze") if issubclass(kind, AnalysisMethod)]
METHOD_OPTIONS = sorted({name for kind in METHODS for name in option_names(kind)} - {"operators"})
VALUE_HELP = (
    "A value is a number, a length such as 300km, none, a list a,b or a mapping t=0.5,u=2. "
    "Bounds are written ice=0:1."
)
# Where the docstring speaks of what only Python can give.
OWN_HELP = {"ensemble": "A file of static members on the background's grid, or one for each."}
GROUPS = GENERAL, _METHOD, _READING, _ROLES = (
    "Options",
    "Method (what is left out is estimated)",
    "Reading the observations",
    "Reading the background",
)
_SWITCHES = ("qc", "rotate")  # which may stand without a value
_WORDS = {"none": None, "true": True, "false": False}


class Flag(click.Option):
    """One that help lists in a group; with none, only under the methods that take it."""

    def __init__(self, *arguments: Any, group: str | None, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.group = group


def flag_of(option: str) -> str:
    return f"--{option.replace('_', '-')}"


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


def parsed_options(given: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """The methods' options that were given, with a static ensemble as its paths."""
    return {
        name: [*map(Path, texts)] if name == "ensemble" else merge([*map(parse, texts)])
        for name, texts in given.items()
        if texts
    }


def with_static_opened(options: Mapping[str, Any]) -> dict[str, Any]:
    files = options.get("ensemble")
    return {**options, "ensemble": open_background(files, {})} if files else dict(options)


def _flag(group: str | None, name: str, metavar: str | None, text: str, **more: Any) -> Command:
    return click.option(name, cls=Flag, group=group, metavar=metavar, help=text, **more)


def _method_names(ctx: click.Context, _: click.Parameter, begun: str) -> list[str]:
    return [kind.name for kind in METHODS if kind.name.startswith(begun)]


def _option_flag(option: str) -> Command:
    more: dict[str, Any] = {"is_flag": False, "flag_value": "true"} if option in _SWITCHES else {}
    more |= {"type": click.Path()} if option == "ensemble" else {}
    return _flag(None, flag_of(option), "VALUE", "", multiple=True, **more)


_METHOD_FLAGS = (
    _flag(
        _METHOD,
        "--method",
        "NAME",
        "By default letkf with members, and oi without. One of "
        f"{', '.join(kind.name for kind in METHODS)}. "
        "For a method's own options, such as --radius and --qc, give --method NAME --help.",
        shell_complete=_method_names,
    ),
    _flag(_METHOD, "--config", "FILE", "Options in TOML, as xda tune -o writes.", type=PATH),
    *map(_option_flag, METHOD_OPTIONS),
)
_several = partial(_flag, multiple=True)
_ROLE_FLAGS = (
    _several(
        _ROLES,
        "--role",
        "ROLE=NAME",
        "Name a coordinate: member, lat, lon, x, y, z, time, pressure, depth, height, level or "
        "mask.",
    ),
    _several(_ROLES, "--periodic", "AXIS", "An axis that wraps."),
)
_READING_FLAGS = (
    _several(_READING, "--rename", "OLD=NEW", "Rename a column or variable."),
    _several(_READING, "--units", "NAME=UNIT", "State an observed unit."),
    _several(_READING, "--missing", "MARK", "A mark for missing values."),
    _flag(_READING, "--dayfirst/--monthfirst", None, "How to read 03/04/2020.", default=None),
    _flag(_READING, "--decimal", "SIGN", "The tables' decimal sign."),
    _flag(_READING, "--encoding", "NAME", "The tables' text encoding."),
    _several(_READING, "--reject", "NAME=FLAGS", "A column's bad flags."),
    _flag(_READING, "--explain", None, "Say what each column is taken to be.", is_flag=True),
)


def _with(command: Command, own: Sequence[Command]) -> Command:
    for flag in reversed(own):
        command = flag(command)
    return command


def with_role_flags(command: Command) -> Command:
    return _with(command, _ROLE_FLAGS)


def with_reading_flags(command: Command, required: bool = True) -> Command:
    text = "Observations; may be repeated."
    obs = _several(GENERAL, "--obs", "FILE", text, required=required, type=PATH)
    return _with(command, [obs, *_READING_FLAGS])


def with_job_flags(command: Command, required: bool = True) -> Command:
    """All that `Job.of` takes."""
    return with_reading_flags(with_role_flags(_with(command, _METHOD_FLAGS)), required)


def pop_roles(given: dict[str, Any]) -> dict[str, Any]:
    """The values of the role flags, taken out of `given`."""
    roles: dict[str, list[str]] = {}
    for name, holder in pairs(given.pop("role"), "--role", "member=init"):
        roles.setdefault(name, []).append(holder)
    axes = [parse(axis) for axis in given.pop("periodic")]
    return {"role": roles, "periodic": merge(axes) if axes else None}


def pop_reading(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `read_observations`, taken out of `given`."""
    reading = {key: given.pop(key) for key in ("missing", "dayfirst", "decimal", "encoding")}
    reading["rename"] = dict(pairs(given.pop("rename"), "--rename", "Temp=t2m"))
    reading["units"] = dict(pairs(given.pop("units"), "--units", "t2m=degC"))
    reading["reject"] = {}
    for name, sign, bad in (each.partition("=") for each in given.pop("reject")):
        if not (name and sign):
            raise click.BadParameter("Write it like t2m_qc=3,4.", param_hint="--reject")
        reading["reject"].setdefault(name, []).extend(filter(None, bad.split(",")))
    return reading | {"explain": given.pop("explain")}
