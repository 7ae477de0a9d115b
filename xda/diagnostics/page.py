"""A result on one HTML page that needs no other file, no script and no network."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats
from xda.diagnostics import profiles
from xda.diagnostics.assessment import judge
from xda.diagnostics.charts import canvas, fit_charts
from xda.diagnostics.coasts import CREDIT, shores
from xda.diagnostics.maps import Maps, maps_of
from xda.diagnostics.result import Result, ResultLike, opened
from xda.diagnostics.section import mapped_variables
from xda.diagnostics.settings import method_in_words, settings
from xda.diagnostics.skill import skill
from xda.diagnostics.statistics import scores
from xda.diagnostics.withheld import STATION_COLUMNS, Withheld, from_result, from_table
from xda.errors import XdaError, printable, require, suggestion
from xda.observations.table import Status
from xda.progress import working

_MOST_VARIABLES = 8  # that get figures
_WORST = 10
_POSITIONS = ("lat", "lon", "x", "y", "z", "pressure", "depth", "height")
_PANEL = (4.4, 3.7)  # inches, which is about the width of a phone
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: white;
  max-width: 76rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de }
ul { padding-left: 1.1rem }
small, figcaption, summary { color: #57606a; font-size: .9rem }
.box { padding: .1rem 1rem; margin: 1rem 0; border-left: .4rem solid #8c959f; background: #f3f5f7 }
.good { border-color: #1a7f37; background: #eefbf1 }
.poor { border-color: #bf8700; background: #fff8e5 }
.skill strong { font-size: 1.25rem; line-height: 1.3 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e4e8ec }
th { vertical-align: bottom !important }
th:first-child, td:first-child, .words th, .words td { text-align: left; vertical-align: top }
.words td:nth-child(2) { overflow-wrap: anywhere; min-width: 6rem }
figure { margin: 1rem 0; display: grid; gap: .5rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)) }
figure.wide { grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)) }
details { margin-top: .8rem }
figcaption { grid-column: 1 / -1 }
img { width: 100%; max-width: 40rem }
@media (max-width: 40rem) {
  table { font-size: .85rem } th, td { padding: .2rem .35rem }
  .scores td:nth-child(2), .scores th:nth-child(2), .words tr:first-child { display: none }
  .words tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #e4e8ec }
  .words td { border: 0 } .words td:first-child { font-weight: bold }
  .words td:nth-child(4) { width: 100%; padding-top: 0; color: #57606a } }
"""
_HEAD = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Analysis report</title><style>{_STYLE}</style></head><body><h1>Analysis report</h1>"""


class Choices(NamedTuple):
    variable: str | None = None
    level: int | None = None
    time: int | None = None
    station: str | None = None


class Page(str):
    """HTML that a notebook shows as a page, apart from its own styles."""

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 80vh; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self)}"></iframe>'

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(f"<a page of {len(self):,} characters: write it to a file that ends in .html>")


def report(
    result: ResultLike,
    *,
    variable: str | None = None,
    level: int | None = None,
    time: int | None = None,
    station: str | None = None,
    withheld: xr.Dataset | None = None,
) -> str:
    """Put the skill, verdict, settings, figures, worst stations and scores on one HTML page.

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
    withheld : xarray.Dataset, optional
        What `cross_validate` returns for the same observations, for the headline. Without it, the
        analysis of a single field is repeated with sites left out, and an ensemble's is called a
        fit.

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
    >>> page = xda.diagnostics.report(table)
    >>> "This is only a fit" in page, "RMS misfit 4 → 1" in page
    (True, True)
    """
    require("matplotlib", "plot", "A report")
    with opened(result) as found, working("Making the report"):
        predictions = from_result(found) if withheld is None else from_table(found, withheld)
        return page(found, predictions, Choices(variable, level, time, station))


def page(result: Result, withheld: Withheld, choices: Choices) -> Page:
    choices = choices._replace(station=_station_column(result, choices.station))
    parts = [_HEAD, *_headline(result, withheld), *_variables(result, withheld.predicted, choices)]
    parts += [*_settings(result), *_counts(result), *_scores(result)]
    return Page("\n".join([*parts, "</body></html>\n"]))


def _tag(name: str, content: object) -> str:
    """All text reaches the page through here or `_image`."""
    if isinstance(content, bytes):
        content = content.decode(errors="replace")
    if isinstance(content, float | np.floating):
        content = "–" if np.isnan(content) else f"{content:.4g}"
    return f"<{name}>{html.escape(printable(content))}</{name}>"


def _table(header: Sequence[object], rows: Iterable[Sequence[object]], style: str = "") -> str:
    lines = [[_tag("th", each) for each in header]]
    lines += [[_tag("td", each) for each in row] for row in rows]
    body = "\n".join(f"<tr>{''.join(line)}</tr>" for line in lines)
    return f'<div class="table {style}"><table>{body}</table></div>'


def _image(description: str, draw: Callable[..., None], size: tuple[float, float]) -> str:
    """Each panel is an image of its own, so that they can stand in a column on a phone."""
    with canvas(managed=False) as figure, io.BytesIO() as file:
        figure.set_size_inches(size)
        draw(figure.subplots())
        figure.savefig(file, format="png", dpi=140, metadata={"Software": None})
        data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(printable(description))}" src="data:image/png;base64,{data}">'


def _box(style: str, headline: str, items: Sequence[str], remark: str = "") -> str:
    listed = f"<ul>{''.join(_tag('li', each) for each in items)}</ul>" * bool(items)
    small = f"<p>{_tag('small', remark)}</p>" * bool(remark)
    return f'<div class="box {style}"><p>{_tag("strong", headline)}</p>{listed}{small}</div>'


def _headline(result: Result, withheld: Withheld) -> Iterator[str]:
    found, judged = skill(result, withheld), judge(result)
    yield _box(f"skill {found.grade}", found.headline, found.figures, found.remark)
    if judged.concerns or not result.is_withheld:
        style = "poor" if judged.concerns else "plain"
        yield _box(style, judged.headline, [*judged.concerns, *judged.unchecked])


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
    yield _table(["meaning", "score", *names], rows, "scores")
    yield _tag(
        "p",
        "Count, chi-square, dfs and log evidence have no units. A chi-square near 1 says "
        "that the errors are of the right size. "
        + "The scores of the analysis are of its fit, and no proof of skill."
        * (not result.is_withheld),
    )


def _variables(result: Result, withheld: Floats | None, choices: Choices) -> Iterator[str]:
    mapped, variable = mapped_variables(result), choices.variable
    known = list(dict.fromkeys([*result.names, *mapped]))
    if variable is not None and variable not in known:
        raise XdaError(f"The result has no variable {variable!r}. {suggestion(variable, known)}")
    names, station = known if variable is None else [variable], choices.station
    for name in names[:_MOST_VARIABLES]:
        yield _tag("h2", name)
        if name in mapped:
            yield _maps(maps_of(result, name, choices.level, choices.time, for_page=True))
        charts = _charts(result, name, withheld, name in mapped)
        images = (_image(f"{what} of {name}", draw, _PANEL) for what, draw in charts)
        yield f"<figure>{''.join(images)}</figure>"
        if name in result.names:
            yield _tag("h3", f"Worst-fitting {'stations' if station else 'observations'}")
            yield _worst(result, name, station)
    if rest := names[_MOST_VARIABLES:]:
        yield _tag("p", f"Not drawn: {', '.join(rest)}. Choose one with --variable.")


def _maps(maps: Maps) -> str:
    view, is_map = maps.view, maps.view.line is None
    images = [_map(maps, each) for each in range(len(maps.panels))]
    if view.hides_changes:
        whole = maps.panels[1]._replace(title="Increment on the whole grid", observed=None)
        images.append(_map(maps._replace(view=replace(view, zoom=False), panels=[whole]), 0))
    credit = f" {CREDIT}" * (view.on_earth and is_map and bool(len(shores(1e4)[0])))
    words = _tag("figcaption", f"{view.section.title}. {maps.legend}.{credit}")
    wide = ' class="wide"' * (is_map and view.proportion < 0.6)
    return f"<figure{wide}>{''.join(images)}{words}</figure>"


def _map(maps: Maps, number: int) -> str:
    panel, shape = maps.panels[number], maps.view.proportion
    width = _PANEL[0] * (1.25 if shape < 0.6 else 1)
    size = (width, (width - 0.7) * shape + 1.45) if maps.view.line is None else (_PANEL[0], 2.6)
    return _image(panel.title, partial(maps.draw, panel=panel), size)


def _charts(
    result: Result, name: str, withheld: Floats | None, is_mapped: bool
) -> Iterator[tuple[str, Callable[..., None]]]:
    own: dict[str, Any] = {"result": result, "name": name}
    if is_mapped and not result.is_cycled and profiles.has_levels(result, name):
        yield "Profile", partial(profiles.draw_levels, **own)
    if name not in result.names:
        return
    if result.is_cycled:
        yield "History", partial(profiles.draw_history, **own)
    if vertical := profiles.observed_vertical(result, name):
        draw = partial(profiles.draw_misfits_by_level, vertical=vertical, withheld=withheld)
        yield "Misfits by level", partial(draw, **own)
    yield from (("Misfits", each) for each in fit_charts(result, name, withheld))


def _station_column(result: Result, station: str | None) -> str | None:
    columns = [str(name) for name in result.table.variables]
    if station is not None and station not in columns:
        raise XdaError(
            f"The observations have no column {station!r}. {suggestion(station, columns)}"
        )
    usual = (name for each in STATION_COLUMNS for name in columns if name.lower() == each)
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
    if "xda_method" not in result.tree.attrs:
        return
    chosen, plain = settings(result)
    yield _tag("h2", "What was estimated and chosen")
    yield _tag("p", method_in_words(result))
    if chosen:
        yield _table(["option", "value", "source", "meaning"], chosen, "words")
    if plain:
        yield f"<details>{_tag('summary', 'Options that are off or at their defaults')}"
        yield f"{_table(['option', 'value'], plain, 'words')}</details>"
