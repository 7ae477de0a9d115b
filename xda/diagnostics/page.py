"""A result on one HTML page that needs no other file, no script and no network."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xda.diagnostics.assessment import judge
from xda.diagnostics.charts import canvas, draw_fit
from xda.diagnostics.maps import draw_maps
from xda.diagnostics.result import Result, ResultLike, opened
from xda.diagnostics.statistics import scores
from xda.diagnostics.view import mapped_variables
from xda.errors import XdaError, printable, require, suggestion
from xda.observations.table import Status

_MOST_VARIABLES = 8  # that get figures
_WORST = 10
_STATION_COLUMNS = ("station", "station_id", "stid", "platform", "platform_number", "id", "name")
_POSITIONS = ("lat", "lon", "x", "y", "z", "pressure", "depth", "height")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: white;
  max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de }
.verdict { padding: .2rem 1.2rem; border-left: .4rem solid #bf8700; background: #fff8e5 }
.sound { border-color: #1a7f37; background: #eefbf1 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e8ec }
th:first-child, td:first-child { text-align: left }
img { display: block; max-width: 100%; margin: 1rem 0 }
"""
_HEAD = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Analysis report</title><style>{_STYLE}</style></head><body><h1>Analysis report</h1>"""


def report(
    result: ResultLike,
    *,
    variable: str | None = None,
    level: int | None = None,
    time: int | None = None,
    station: str | None = None,
) -> str:
    """Put the verdict, counts, scores, figures, worst stations and settings on one HTML page.

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or path
        What `assimilate`, `cycle` or `cross_validate` returns, its `observations`, or its file.
    variable : str, optional
        The one variable to draw; by default the first eight are drawn.
    level, time : int, optional
        The indices at which the maps lie; by default those with the most observations.
    station : str, optional
        The column that names the stations, if it is not `station`, `platform`, `id` or the like.

    Returns
    -------
    str
        The text of the page, which needs no other file, no script and no network.

    Examples
    --------
    >>> import xarray as xr
    >>> import xda
    >>> columns = {"value": [4, -4], "background": [0, 0], "analysis": [3, -3]}
    >>> table = xr.Dataset({name: ("obs", each) for name, each in columns.items()})
    >>> "is 4 before and 1 after" in xda.diagnostics.report(table)
    True
    """
    require("matplotlib", "plot", "A report")
    with opened(result) as found:
        station = _station_column(found, station)
        parts = [_HEAD, _verdict(found), *_counts(found), *_scores(found)]
        parts += [*_variables(found, variable, level, time, station), *_settings(found)]
    return "\n".join([*parts, "</body></html>\n"])


def _tag(name: str, content: object) -> str:
    """All text reaches the page through here or `_figure`."""
    if isinstance(content, bytes):
        content = content.decode(errors="replace")
    if isinstance(content, float | np.floating):
        content = "–" if np.isnan(content) else f"{content:.4g}"
    return f"<{name}>{html.escape(printable(content))}</{name}>"


def _table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [[_tag("th", each) for each in header]]
    lines += [[_tag("td", each) for each in row] for row in rows]
    body = "\n".join(f"<tr>{''.join(line)}</tr>" for line in lines)
    return f'<div class="table"><table>{body}</table></div>'


def _figure(description: str, draw: Callable[..., None], *arguments: Any) -> str:
    with canvas(managed=False) as figure, io.BytesIO() as file:
        draw(figure, *arguments)
        figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
        data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(printable(description))}" src="data:image/png;base64,{data}">'


def _verdict(result: Result) -> str:
    judged = judge(result)
    items = "".join(_tag("li", each) for each in [*judged.concerns, *judged.facts])
    return (
        f'<div class="verdict{" sound" * judged.is_sound}"><p>{_tag("strong", judged.headline)}</p>'
        f"<ul>{items}</ul></div>"
    )


def _status(code: float) -> str:
    """A later xda may have added reasons."""
    return Status(int(code)).name.lower().replace("_", " ") if code < len(Status) else f"{code:g}"


def _counts(result: Result) -> Iterator[str]:
    if "status" in result.table.variables:
        counts = pd.crosstab(result.variable, result.column("status"))
        yield _tag("h2", "Observations by status")
        rows = ([name, *(f"{each:,}" for each in row)] for name, row in counts.iterrows())
        yield _table(["variable", *(_status(float(code)) for code in counts.columns)], rows)


def _scores(result: Result) -> Iterator[str]:
    if not result.names:
        return
    table = scores(result)
    rows = [
        [each.attrs["long_name"], name, *each.values]
        for name, each in table.items()
        if each.notnull().any()
    ]
    names = [f"{name} ({unit})" if (unit := result.units(name)) else name for name in result.names]
    yield _tag("h2", "Scores")
    yield _table(["meaning", "score", *names], rows)
    yield _tag(
        "p",
        "Count, chi-square, dfs and log evidence have no units. A chi-square near 1 says "
        "that the errors are of the right size. A close fit to the "
        "observations used is no proof of skill: cross-validation measures that.",
    )


def _variables(
    result: Result, variable: str | None, level: int | None, time: int | None, station: str | None
) -> Iterator[str]:
    mapped = mapped_variables(result)
    known = list(dict.fromkeys([*result.names, *mapped]))
    if variable is not None and variable not in known:
        raise XdaError(f"The result has no variable {variable!r}. {suggestion(variable, known)}")
    names = known if variable is None else [variable]
    for name in names[:_MOST_VARIABLES]:
        yield _tag("h2", name)
        if name in mapped:
            yield _figure(f"Maps of {name}", draw_maps, result, name, level, time)
        if name in result.names:
            yield _figure(f"Misfits of {name}", draw_fit, result, name)
            yield _tag("h3", f"Worst-fitting {'stations' if station else 'observations'}")
            yield _worst(result, name, station)
    if rest := names[_MOST_VARIABLES:]:
        yield _tag("p", f"Not drawn: {', '.join(rest)}. Choose one with --variable.")


def _station_column(result: Result, station: str | None) -> str | None:
    columns = [str(name) for name in result.table.variables]
    if station is not None and station not in columns:
        raise XdaError(
            f"The observations have no column {station!r}. {suggestion(station, columns)}"
        )
    usual = (name for each in _STATION_COLUMNS for name in columns if name.lower() == each)
    return station or next(usual, None)


def _worst(result: Result, name: str, station: str | None) -> str:
    """By RMS misfit to the background. Those that a check rejected count too."""
    before, after = result.misfit("background"), result.misfit("analysis")
    rows = np.flatnonzero(np.asarray(result.variable == name) & np.isfinite(before))
    labels = rows if station is None else result.table.variables[station].values[rows]
    codes, stations = pd.factorize(labels, use_na_sentinel=False)
    severity = np.bincount(codes, before[rows] ** 2) / np.bincount(codes)
    axes = [axis for axis in _POSITIONS if np.isfinite(result.column(axis)[rows]).any()]
    lines = []
    for code in np.argsort(-severity, kind="stable")[:_WORST]:
        own = rows[codes == code]
        worst, label = own[np.abs(before[own]).argmax()], stations[code]
        fates = np.unique(np.nan_to_num(result.column("status")[own]))
        lines.append(
            [
                f"{label:.15g}" if isinstance(label, float) else label,
                *(f"{result.column(axis)[worst]:.6g}" for axis in axes),
                len(own),
                before[own].mean(),
                *(np.sqrt(np.mean(each[own] ** 2)) for each in (before, after)),
                ", ".join(map(_status, fates)),
            ]
        )
    unit = f" ({result.units(name)})" * bool(result.units(name))
    figures = [each + unit for each in ("bias before", "RMS before", "RMS after")]
    return _table([station or "row", *axes, "count", *figures, "status"], lines)


def _settings(result: Result) -> Iterator[str]:
    attrs = {
        str(key)[4:]: each for key, each in result.tree.attrs.items() if str(key)[:4] == "xda_"
    }
    attrs.pop("format_version", None)
    attrs.pop("options", None)
    rows = [["method", attrs.pop("method"), ""]] if "method" in attrs else []
    for option, value in (result.options | attrs).items():
        rows.append(
            [option, "none" if value is None else str(value), "estimated" * (option in attrs)]
        )
    if rows:
        yield _tag("h2", "Settings")
        yield _table(["option", "value", ""], rows)
