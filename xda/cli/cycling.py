"""The command `cycle`."""

from contextlib import chdir
from pathlib import Path

import click

from xda.cli import flags
from xda.cli.console import plain_messages
from xda.cli.help import Command
from xda.errors import ModelFailure, XdaError, printable

_LATEST = 10  # cycles


@click.command(cls=Command, epilog="xda cycle run.toml")
@click.argument("file", type=flags.PATH)
@click.option("--quiet", is_flag=True, help="Show no progress and no summary.")
def cycle(file: Path, quiet: bool) -> None:
    """Cycle a model that is a separate program.

    FILE is in TOML, and states the model, the observations and the store. Paths in it count from
    its folder. The same command resumes a run, or carries it on with new observations.
    """
    from xda.cycling import loop, runfile, store_files

    file = file.absolute()
    with plain_messages(), chdir(file.parent if file.is_file() else Path()):
        arguments = runfile.arguments_in(file)
        try:
            loop.cycle(**arguments, progress=False if quiet else None)
        except ModelFailure as failure:
            notes = [each for each in getattr(failure, "__notes__", ()) if ".result" not in each]
            raise click.ClickException("\n".join([printable(failure), *notes])) from failure
        past = store_files.history_of(Path(arguments["store"]))
    if not quiet:
        columns = ["used", "dropped", "innovation_rms", "residual_rms", "forecast_spread"]
        table = past[columns].isel(time=slice(-_LATEST, None)).to_dataframe()
        if len(table):
            click.echo(table.rename(index=printable).to_string(float_format="{:.4g}".format))
        click.echo(f"{printable(arguments['store'])} holds {past.sizes['time']} cycles.")


def report_of_store(folder: Path, variable: str | None, **others: object) -> str:
    from xda.cycling.store_files import history_of
    from xda.diagnostics.run_page import run_page

    if given := [name for name, value in others.items() if value is not None]:
        raise XdaError(f"The report of a store has no maps or stations. Leave out --{given[0]}.")
    return run_page(history_of(folder), variable)
