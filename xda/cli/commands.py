"""The commands `analyze` and `inspect`, and the group of all."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from xda import diagnostics
from xda.cli import flags
from xda.cli.console import plain_messages, progress_bar, spell_out_signs, summary_lines
from xda.cli.tuning import cross_validate, tune
from xda.errors import printable
from xda.io.drafts import replacing
from xda.io.saving import check_outputs
from xda.methods.base import or_default
from xda.methods.families import analysis_method
from xda.pipeline import results
from xda.state.description import describe
from xda.state.space import recognise
from xda.tuning.estimation import advised


class _Group(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spell_out_signs()  # before any help is printed
        return super().parse_args(ctx, args)


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="xda")
def main() -> None:
    """Data assimilation on the files you already have."""


@main.command()
@click.argument("file", nargs=-1, required=True, type=flags.PATH)
@flags.with_role_flags
def inspect(file: Sequence[Path], **given: Any) -> None:
    """Show what xda recognises in a background FILE, or in one for each member."""
    with plain_messages():
        click.echo(describe(recognise(flags.pop_background(file, given), strict=False)))


@main.command()
@click.argument("background", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="A .nc or .zarr path; or for one file a member, a folder/ or a name with {member}.",
)
@click.option("--method", help=flags.METHOD_HELP)
@click.option("--diagnostics", type=flags.PATH, help="Also save all that assimilate returns.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask cluster.")
@click.option("--quiet", is_flag=True, help="Show no progress and no summary.")
@flags.with_reading_flags
@flags.with_role_flags
@flags.with_method_flags
def analyze(
    background: Sequence[Path],
    obs: Sequence[Path],
    output: str,
    method: str | None,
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
        reading, dataset = flags.pop_reading(given), flags.pop_background(background, given)
        options = flags.method_options(given)
        built = analysis_method(or_default(method, dataset, options), options)
        paths = Paths(background, obs, output, diagnostics, flags.files_named(given))
        with progress_bar(hidden=quiet) as progress:
            summary = analyze_files(dataset, paths, reading, built, advised, scheduler, progress)
    if not quiet:
        for option, value in results.estimates(summary.estimated).items():
            click.echo(f"Estimated {option.removeprefix('xda_')}: {printable(value)}")
        click.echo("\n".join(summary_lines(summary.observations)))
        click.echo(f"Wrote {', '.join(printable(path) for path in summary.written)}")


@main.command()
@click.argument("result", type=flags.PATH)
@click.option("-o", "--output", required=True, type=flags.PATH, help="The HTML file to write.")
@click.option("--variable", metavar="NAME", help="Draw only this variable.")
@click.option("--level", type=int, metavar="INDEX", help="The level of the maps, from 0.")
@click.option("--time", type=int, metavar="INDEX", help="The time of the maps, from 0.")
@click.option("--station", metavar="COLUMN", help="The column that names the stations.")
def report(result: Path, output: Path, **choices: Any) -> None:
    """Explain a RESULT of analyze --diagnostics on one self-contained page.

    By default the maps show the level and time with the most observations.
    """
    with plain_messages():
        check_outputs([output], [result])
        with replacing([output]) as (draft,):
            draft.write_text(diagnostics.report(result, **choices), encoding="utf-8")
    click.echo(f"Wrote {printable(output)}")


for _command in (cross_validate, tune):
    main.add_command(_command)
