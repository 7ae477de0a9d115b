"""The commands `cross-validate` and `tune`."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.cli import flags
from xda.cli.console import plain_messages, summary_lines
from xda.errors import printable
from xda.io import collect_observations
from xda.io.drafts import replacing
from xda.io.request import expected_by
from xda.io.saving import check_outputs
from xda.methods.base import or_default
from xda.methods.families import AnalysisMethod, analysis_method
from xda.state.space import StateSpace, recognise
from xda.tuning import cross_validation, estimation


def _with_problem_flags(command: flags.Command) -> flags.Command:
    command = flags.with_reading_flags(flags.with_role_flags(flags.with_method_flags(command)))
    command = click.option("--method", help=flags.METHOD_HELP)(command)
    return click.argument("background", nargs=-1, required=True, type=flags.PATH)(command)


def _opened(
    paths: Sequence[Path], obs: Sequence[Path], method: str | None, given: dict[str, Any]
) -> tuple[StateSpace, xr.Dataset, AnalysisMethod]:
    reading, background = flags.pop_reading(given), recognise(flags.pop_background(paths, given))
    built = analysis_method(or_default(method, background.dataset), flags.method_options(given))
    return (
        background,
        collect_observations(
            list(obs), expected_by(background, (), built._table_columns), **reading
        ),
        built,
    )


@click.command("cross-validate")
@click.option(
    "--folds",
    default="5",
    show_default=True,
    help="A count, a column's name, loo, or the width of spatial blocks, such as 300km.",
)
@click.option("-o", "--output", type=flags.PATH, help="Save the predictions, as .csv or .nc.")
@_with_problem_flags
def cross_validate(
    background: Sequence[Path],
    obs: Sequence[Path],
    method: str | None,
    folds: str,
    output: Path | None,
    **given: Any,
) -> None:
    """Predict each observation from an analysis of BACKGROUND made without its fold."""
    with plain_messages():
        outputs = [output] if output else []
        if output and output.suffix not in (".csv", ".nc"):
            raise click.BadParameter("Give a name that ends in .csv or .nc.", param_hint="-o")
        recognised, table, built = _opened(background, obs, method, given)
        check_outputs(outputs, [*background, *obs, *flags.files_named(given)])
        chosen = int(folds) if folds.isdecimal() else folds
        result = cross_validation.cross_validate(recognised, table, built, chosen)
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


@click.command()
@_with_problem_flags
def tune(background: Sequence[Path], obs: Sequence[Path], method: str | None, **given: Any) -> None:
    """Fit the options that are left out, and print them as flags for `xda analyze`."""
    with plain_messages():
        recognised, table, built = _opened(background, obs, method, given)
        tuned, values = estimation.tune(
            recognised, table, built, [name for name in given if given[name]]
        )
    click.echo(printable(shlex.join(["--method", tuned.name, *_as_flags(values)])))


def _as_flags(values: Mapping[str, Any]) -> Iterator[str]:
    for option, value in values.items():
        yield f"--{option.replace('_', '-')}"
        if isinstance(value, Mapping):
            yield ",".join(_as_pairs(value))
        else:
            yield str(value)


def _as_pairs(values: Mapping[str, Any]) -> Iterator[str]:
    for name, value in values.items():
        own = _as_pairs(value) if isinstance(value, Mapping) else [_as_text(value)]
        yield from (f"{name}={each}" for each in own)


def _as_text(value: Any) -> str:
    """A list is written with colons, which `flags.parse` reads back."""
    return (
        ":".join(map(str, value)) if isinstance(value, list) else str(value).replace("None", "none")
    )
