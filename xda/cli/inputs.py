"""The flags that say which background and observations to read, for every command."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.cli import flags
from xda.io.opening import open_background

Command = Callable[..., Any]
PATH = click.Path(path_type=Path)

_ROLE_FLAGS = (
    click.option(
        "--role",
        multiple=True,
        metavar="ROLE=NAME",
        help="Name a coordinate: member, lat, lon, x, y, z, time, pressure, depth, height or mask.",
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
    for name, holder in flags.pairs(given.pop("role"), "--role", "member=init"):
        roles.setdefault(name, []).append(holder)
    axes = [flags.parse(axis) for axis in given.pop("periodic")]
    return open_background(paths, roles, flags.merge(axes) if axes else None)


def pop_reading(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `read_observations`, taken out of `given`."""
    reading = {key: given.pop(key) for key in ("missing", "dayfirst", "decimal", "encoding")}
    reading["rename"] = dict(flags.pairs(given.pop("rename"), "--rename", "Temp=t2m"))
    reading["units"] = dict(flags.pairs(given.pop("units"), "--units", "t2m=degC"))
    return reading
