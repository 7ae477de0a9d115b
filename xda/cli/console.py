"""What the command line shows: progress, warnings, the summary and errors."""

import codecs
import io
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from xda.errors import XdaError, XdaWarning, printable
from xda.observations.table import Status, reasons
from xda.progress import working

_PLAIN_SIGNS = {"−": "-", "×": "x", "√": "sqrt", "⁄": "/", "≤": "<=", "≥": ">=", "→": "->"}


def spell_out_signs() -> None:
    """Have a stream in a legacy code page, such as a pipe on Windows, write ν as nu."""
    codecs.register_error("xda_spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="xda_spelled")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = ""
    for sign in unicodedata.normalize("NFKC", error.object[error.start : error.end]):
        name = unicodedata.name(sign, "").lower()
        text += name.split()[-1] if name.startswith("greek") else _PLAIN_SIGNS.get(sign, sign)
    return text.encode("ascii", "backslashreplace").decode(), error.end


@contextmanager
def plain_messages() -> Iterator[None]:
    """One line for each warning, and one for an error, in place of a traceback."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            click.echo(f"Warning: {printable(message)}", err=True)

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that drafts are removed
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", XdaWarning)
        warnings.showwarning = show
        try:
            yield
        except XdaError as error:
            raise click.ClickException(printable(_in_flags(str(error)))) from error
        except MemoryError as error:
            raise click.ClickException(
                "Out of memory. Use fewer threads: OMP_NUM_THREADS=1."
            ) from error
        except (OSError, RuntimeError) as error:  # netCDF4 raises the latter for a full disk
            message = f"Reading or writing failed: {error}. Check the files and the free space."
            raise click.ClickException(printable(message)) from error
        finally:
            sys.stdout.flush()  # so that an error comes after what led to it


def _in_flags(message: str) -> str:
    if "assign_roles" in message:
        return f"{message} On the command line: --role ROLE=NAME."
    if "read_observations" in message:
        return f"{message} On the command line, each keyword is a flag, as in --rename OLD=NEW."
    return message


@contextmanager
def progress_bar(hidden: bool) -> Iterator[Callable[[int, int], None]]:
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), disable=hidden)
    task = bar.add_task("Analysing", total=None)
    with ExitStack() as reading, ExitStack() as updating:
        reading.enter_context(working("Analysing", shown=not hidden))

        def show(done: int, total: int) -> None:
            if not (hidden or bar.live.is_started):  # the bar takes the place of the line
                reading.close()
                updating.enter_context(bar)
            bar.update(task, completed=done, total=total or None)

        yield show
        show(1, 1)


def summary_lines(observations: xr.Dataset) -> Iterator[str]:
    """Observations used and dropped, and their RMS misfit before and after."""
    columns = ["variable", "value", "background", "analysis", "used", "status"]
    table = pd.DataFrame({name: observations[name].values for name in columns})
    used = int(table["used"].sum())
    yield f"Observations: {used:,} used, {len(table) - used:,} dropped"
    for reason, count in reasons(table["status"].to_numpy()).items():
        yield f"  {count:,} {reason}"
    if softened := int((table["status"] == Status.SOFTENED).sum()):
        yield f"  {softened:,} used with a larger error"
    if used:
        yield "RMS misfit of those used:"
    for name, rows in table[table["used"]].groupby("variable", sort=False):
        before, after = (np.sqrt(np.mean((rows["value"] - rows[k]) ** 2)) for k in columns[2:4])
        yield f"  {printable(name)}: {before:.4g} before, {after:.4g} after ({len(rows):,} used)"
