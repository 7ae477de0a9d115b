"""The commands `analyze` and `inspect`, and the group of all."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from xda import methods
from xda.cli import flags, inputs
from xda.cli.console import plain_messages, progress_bar, summary_lines
from xda.cli.report import report
from xda.cli.tuning import cross_validate, tune
from xda.errors import printable
from xda.state.description import describe
from xda.state.space import recognise


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="xda")
def main() -> None:
    """Data assimilation on the files you already have."""


@main.command()
@click.argument("file", nargs=-1, required=True, type=inputs.PATH)
@inputs.with_role_flags
def inspect(file: Sequence[Path], **given: Any) -> None:
    """Show what xda recognises in a background FILE, or in one for each member."""
    with plain_messages():
        click.echo(describe(recognise(inputs.pop_background(file, given), strict=False)))


@main.command()
@click.argument("background", nargs=-1, required=True, type=inputs.PATH)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="A .nc or .zarr path; or for one file a member, a folder/ or a name with {member}.",
)
@click.option("--method", default="letkf", show_default=True, help=", ".join(methods.METHODS))
@click.option("--diagnostics", type=inputs.PATH, help="Also save all that assimilate returns.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask cluster.")
@click.option("--quiet", is_flag=True, help="Show no progress and no summary.")
@inputs.with_reading_flags
@inputs.with_role_flags
@flags.with_method_flags
def analyze(
    background: Sequence[Path],
    obs: Sequence[Path],
    output: str,
    method: str,
    diagnostics: Path | None,
    scheduler: str | None,
    quiet: bool,
    **given: Any,
) -> None:
    """Analyse a BACKGROUND file, or one for each member, with observations.

    A VALUE is a number, a length such as 300km, none, a list a,b or a mapping t=0.5,u=2.
    Bounds are written ice=0:1.
    """
    from xda.pipeline.files import Paths, analyze_files  # dask is slow to import

    with plain_messages():
        reading, dataset = inputs.pop_reading(given), inputs.pop_background(background, given)
        options = flags.method_options(given)
        built = methods.build(method, options)
        paths = Paths(background, obs, output, diagnostics, flags.files_named(given))
        with progress_bar(hidden=quiet) as progress:
            summary = analyze_files(dataset, paths, reading, built, scheduler, progress)
    if not quiet:
        for option, value in summary.estimated.items():
            click.echo(f"Estimated {option}: {printable(value)}")
        click.echo("\n".join(summary_lines(summary.observations)))
        click.echo(f"Wrote {', '.join(printable(path) for path in summary.written)}")


for _command in (cross_validate, tune, report):
    main.add_command(_command)
