"""The command `report`."""

from pathlib import Path
from typing import Any

import click

from xda import diagnostics
from xda.cli.console import plain_messages
from xda.cli.inputs import PATH
from xda.errors import printable
from xda.io.saving import check_outputs, replacing


@click.command()
@click.argument("result", type=PATH)
@click.option("-o", "--output", required=True, type=PATH, help="The HTML file to write.")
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
