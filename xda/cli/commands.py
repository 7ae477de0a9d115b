"""The commands and their flags."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from xda import methods
from xda.analysis.opening import open_background
from xda.cli import flags
from xda.cli.console import plain_messages, progress_bar, summary_lines
from xda.errors import printable
from xda.grids.background import recognise
from xda.grids.description import describe

_PATH = click.Path(path_type=Path)
_role = click.option(
    "--role",
    multiple=True,
    metavar="ROLE=NAME",
    help="Name a coordinate: member, lat, lon, x, y, z, time, pressure, depth, height or mask.",
)
_periodic = click.option("--periodic", multiple=True, metavar="AXIS", help="An axis that wraps.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="xda")
def main() -> None:
    """Data assimilation on the files you already have."""


def _open(paths: Sequence[Path], role: Sequence[str], periodic: Sequence[str]) -> Any:
    roles: dict[str, list[str]] = {}
    for name, holder in flags.pairs(role, "--role", "member=init"):
        roles.setdefault(name, []).append(holder)
    wrapping = flags.merge([flags.parse(axis) for axis in periodic]) if periodic else None
    return open_background(paths, roles, wrapping)


@main.command()
@click.argument("file", nargs=-1, required=True, type=_PATH)
@_role
@_periodic
def inspect(file: Sequence[Path], role: Sequence[str], periodic: Sequence[str]) -> None:
    """Show what xda recognises in a background FILE, or in one for each member."""
    with plain_messages():
        click.echo(describe(recognise(_open(file, role, periodic), strict=False)))


@main.command()
@click.argument("background", nargs=-1, required=True, type=_PATH)
@click.option("--obs", multiple=True, required=True, type=_PATH, help="A file of observations.")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="A .nc or .zarr path; or for one file a member, a folder/ or a name with {member}.",
)
@click.option("--method", default="letkf", show_default=True, help=", ".join(methods.METHODS))
@click.option("--diagnostics", type=_PATH, help="Also save all that assimilate returns.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask cluster.")
@click.option("--quiet", is_flag=True, help="Show no progress and no summary.")
@_role
@_periodic
@click.option("--rename", multiple=True, metavar="OLD=NEW", help="Rename a column or a variable.")
@click.option("--units", multiple=True, metavar="NAME=UNIT", help="State an observed unit.")
@click.option("--missing", multiple=True, metavar="MARK", help="A mark for missing values.")
@click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020.")
@click.option("--decimal", metavar="SIGN", help="The tables' decimal sign.")
@click.option("--encoding", metavar="NAME", help="The tables' text encoding.")
@flags.with_method_flags
def analyze(
    background: Sequence[Path],
    obs: Sequence[Path],
    output: str,
    method: str,
    diagnostics: Path | None,
    scheduler: str | None,
    quiet: bool,
    role: Sequence[str],
    periodic: Sequence[str],
    **given: Any,
) -> None:
    """Analyse a BACKGROUND file, or one for each member, with observations.

    A VALUE is a number, a length such as 300km, none, a list a,b or a mapping t=0.5,u=2.
    Bounds are written ice=0:1.
    """
    from xda.analysis.files import Paths, analyze_files  # dask is slow to import

    with plain_messages():
        reading = {key: given.pop(key) for key in ("missing", "dayfirst", "decimal", "encoding")}
        reading["rename"] = dict(flags.pairs(given.pop("rename"), "--rename", "Temp=t2m"))
        reading["units"] = dict(flags.pairs(given.pop("units"), "--units", "t2m=degC"))
        built = methods.build(method, flags.method_options(given))
        dataset, paths = (
            _open(background, role, periodic),
            Paths(background, obs, output, diagnostics),
        )
        with progress_bar(hidden=quiet) as progress:
            summary = analyze_files(dataset, paths, reading, built, scheduler, progress)
    if not quiet:
        for option, value in summary.estimated.items():
            click.echo(f"Estimated {option}: {printable(value)}")
        click.echo("\n".join(summary_lines(summary.observations)))
        click.echo(f"Wrote {', '.join(printable(path) for path in summary.written)}")
