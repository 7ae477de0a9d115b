"""The commands `cross-validate` and `tune`."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.cli import config, flags
from xda.cli.console import plain_messages, summary_lines
from xda.cli.help import Command
from xda.cli.job import Job
from xda.errors import printable
from xda.io.drafts import replacing
from xda.io.saving import check_outputs
from xda.methods.families import AnalysisMethod
from xda.progress import working
from xda.state.space import StateSpace, recognise
from xda.tuning import cross_validation, estimation


def _opened(job: Job) -> tuple[StateSpace, xr.Dataset, AnalysisMethod]:
    background = recognise(job.background())
    method = job.method(background.dataset)
    return background, job.table(background, method), method


@click.command(
    "cross-validate",
    cls=Command,
    epilog="xda cross-validate forecast.nc --obs stations.csv --folds 300km",
)
@click.argument("background", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "--folds",
    default="5",
    show_default=True,
    help="A count, a column's name, loo, or the width of spatial blocks, such as 300km.",
)
@click.option("-o", "--output", type=flags.PATH, help="Save the predictions, as .csv or .nc.")
@flags.with_job_flags
def cross_validate(
    background: Sequence[Path], folds: str, output: Path | None, **given: Any
) -> None:
    """Predict each observation from the others.

    Each fold is withheld in turn from an analysis of BACKGROUND.
    """
    with plain_messages():
        outputs = [output] if output else []
        if output and output.suffix not in (".csv", ".nc"):
            raise click.BadParameter("Give a name that ends in .csv or .nc.", param_hint="-o")
        job = Job.of(background, given)
        check_outputs(outputs, job.inputs)
        chosen = int(folds) if folds.isdecimal() else folds
        with working("Cross-validating"):
            result = cross_validation.cross_validate(*_opened(job), chosen)
        with replacing(outputs) as drafts:
            for path, draft in zip(outputs, drafts, strict=True):
                _save(result, draft, path.suffix)
    click.echo("Each observation was predicted without its fold.")
    click.echo("\n".join([*summary_lines(result), *(f"Wrote {printable(e)}" for e in outputs)]))


def _save(result: xr.Dataset, path: Path, suffix: str) -> None:
    if suffix == ".csv":
        table = result.to_dataframe()
        texts = {str(k): each.map(_inert) for k, each in table.items() if each.dtype.kind == "O"}
        table.assign(**texts).rename(columns=_inert).to_csv(path, index=False)
    else:
        result.to_netcdf(path)


def _inert(cell: Any) -> Any:
    """With the apostrophe that keeps a spreadsheet from running a name such as =1+1."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula and not re.fullmatch(r"[-+][\d.]*", cell) else cell


@click.command(cls=Command, epilog="xda tune forecast.nc --obs stations.csv -o options.toml")
@click.argument("background", nargs=-1, required=True, type=flags.PATH)
@click.option("-o", "--output", type=flags.PATH, help="Save all options as TOML, for --config.")
@flags.with_job_flags
def tune(background: Sequence[Path], output: Path | None, **given: Any) -> None:
    """Fit the options that are left out.

    They are printed as flags for `xda analyze`.
    """
    with plain_messages():
        job, outputs = Job.of(background, given), [output] if output else []
        check_outputs(outputs, job.inputs)
        with replacing(outputs) as drafts, working("Tuning"):
            tuned, values = estimation.tune(*_opened(job), list(job.options))
            known = (name for name in (*job.options, *values) if name != "ensemble")
            fitted = {"method": tuned.name} | {name: getattr(tuned, name) for name in known}
            settings = fitted | {key: e for key, e in job.settings.items() if key not in fitted}
            for path, draft in zip(outputs, drafts, strict=True):
                draft.write_text(config.dumps(settings, path.parent), encoding="utf-8")
    click.echo(printable(shlex.join(["--method", tuned.name, *_as_flags(values)])))


def _as_flags(values: Mapping[str, Any]) -> Iterator[str]:
    for option, value in values.items():
        yield flags.flag_of(option)
        yield ",".join(_as_pairs(value)) if isinstance(value, Mapping) else _as_text(value)


def _as_pairs(values: Mapping[str, Any]) -> Iterator[str]:
    for name, value in values.items():
        own = _as_pairs(value) if isinstance(value, Mapping) else [_as_text(value)]
        yield from (f"{name}={each}" for each in own)


def _as_text(value: Any) -> str:
    """A list is written with colons, which `flags.parse` reads back."""
    if isinstance(value, list):
        return ":".join(map(_as_text, value))
    return "none" if value is None else str(value)
