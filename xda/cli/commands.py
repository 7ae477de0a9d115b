"""The commands `analyze` and `inspect`, and the group of all."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from xda import diagnostics
from xda.cli import flags
from xda.cli.console import plain_messages, progress_bar, spell_out_signs, summary_lines
from xda.cli.cycling import cycle, report_of_store
from xda.cli.help import Command
from xda.cli.job import Job
from xda.cli.tuning import cross_validate, tune
from xda.diagnostics.page import Choices, page
from xda.diagnostics.preview import preview
from xda.diagnostics.result import opened
from xda.diagnostics.skill import skill
from xda.diagnostics.withheld import Withheld, by_repeating
from xda.errors import printable, require
from xda.io.drafts import replacing
from xda.io.saving import check_outputs
from xda.pipeline import results
from xda.progress import working
from xda.state.description import describe
from xda.state.space import recognise
from xda.tuning.estimation import advised


class _Group(click.Group):
    command_class = Command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spell_out_signs()  # before any help is printed
        return super().parse_args(ctx, args)


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="xda")
def main() -> None:
    """Data assimilation on the files you already have.

    Start with `xda inspect BACKGROUND --obs FILE`, and then give the same files to `xda analyze`.

    \b
    For completion in bash (or likewise zsh):
      eval "$(_XDA_COMPLETE=bash_source xda)"
    """


@main.command(epilog="xda inspect forecast.nc --obs stations.csv")
@click.argument("file", nargs=-1, required=True, type=flags.PATH)
@partial(flags.with_job_flags, required=False)
def inspect(file: Sequence[Path], **given: Any) -> None:
    """Show how the files are understood, before any work.

    FILE is a background, or one for each member. With --obs, it also shows what each column is
    taken to be, and how many observations will be used or dropped, and why.
    """
    with plain_messages():
        job = Job.of(file, given | {"explain": True})
        dataset = job.background()
        click.echo(describe(recognise(dataset, strict=False)))
        if job.obs:
            click.echo()
            background, method = recognise(dataset), job.method(dataset)
            click.echo(f"\n{preview(background, job.table(background, method), method)}")


@main.command(epilog="xda analyze forecast.nc --obs stations.csv -o out.nc --report out.html")
@click.argument("background", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(),
    help="A .nc or .zarr path; or for one file a member, a folder/ or a name with {member}.",
)
@flags.with_job_flags
@click.option(
    "--report",
    type=flags.PATH,
    help="Also write an HTML page, with the skill on withheld observations.",
)
@click.option("--diagnostics", type=flags.PATH, help="Also save all that assimilate returns.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask cluster.")
@click.option("--quiet", is_flag=True, help="Show no progress and no summary.")
def analyze(
    background: Sequence[Path],
    output: str,
    report: Path | None,
    diagnostics: Path | None,
    scheduler: str | None,
    quiet: bool,
    **given: Any,
) -> None:
    """Analyse a background with observations.

    BACKGROUND is one file, or one for each member.
    """
    from xda.pipeline import execution  # dask is slow to import
    from xda.pipeline.files import Paths, analyze_files

    execution.share_one_heap()
    with plain_messages(), ExitStack() as stack:
        job = Job.of(background, given)
        method = job.method(dataset := job.background())
        paths = Paths(background, job.obs, output, diagnostics, job.other_inputs)
        if report:
            require("matplotlib", "plot", "A report")
            check_outputs([report, *paths.outputs(recognise(dataset).members)], job.inputs)
            (draft,) = stack.enter_context(replacing([report]))
            paths = replace(paths, diagnostics=diagnostics or draft.with_name("result.nc"))
        with progress_bar(hidden=quiet) as progress:
            summary = analyze_files(
                dataset, paths, job.reading, method, advised, scheduler, progress
            )
        estimates = results.estimates(summary.estimated).items()
        lines = [f"Estimated {key.removeprefix('xda_')}: {value}" for key, value in estimates]
        lines += summary_lines(summary.observations)
        written = [each for each in summary.written if diagnostics or each != paths.diagnostics]
        if report and paths.diagnostics and summary.source is not None:
            with execution.scheduler(scheduler), working("Withholding observations", not quiet):
                withheld = by_repeating(recognise(dataset), summary.source, method)
            lines += _write_report(paths.diagnostics, withheld, draft)
            written.append(report)
    if not quiet:
        click.echo("\n".join(map(printable, [*lines, f"Wrote {', '.join(map(str, written))}"])))


def _write_report(saved: Path, withheld: Withheld, path: Path) -> list[str]:
    """Returns its headline."""
    with opened(saved) as result:
        path.write_text(page(result, withheld, Choices()), encoding="utf-8")
        found = skill(result, withheld)
    return [found.headline, *(f"  {each}" for each in found.figures)]


@main.command(epilog="xda report result.nc -o report.html")
@click.argument("result", type=flags.PATH)
@click.option("-o", "--output", required=True, type=flags.PATH, help="The HTML file to write.")
@click.option("--variable", metavar="NAME", help="Draw only this variable.")
@click.option("--level", type=int, metavar="INDEX", help="The level of the maps, from 0.")
@click.option("--time", type=int, metavar="INDEX", help="The time of the maps, from 0.")
@click.option("--station", metavar="COLUMN", help="The column that names the stations.")
def report(result: Path, output: Path, **choices: Any) -> None:
    """Explain a saved result on one HTML page.

    RESULT is the file of analyze --diagnostics. By default the maps show the level and time with
    the most observations. For the store of a cycled run, it shows the run so far.
    """
    with plain_messages():
        check_outputs([output], [result])
        explain = report_of_store if (result / "run.json").is_file() else diagnostics.report
        with replacing([output]) as (draft,):
            draft.write_text(explain(result, **choices), encoding="utf-8")
    click.echo(f"Wrote {printable(output)}")


for _command in (cross_validate, tune, cycle):
    main.add_command(_command)
