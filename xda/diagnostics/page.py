"""A result on one HTML page that needs no other file, no script and no network."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats
from xda.diagnostics import profiles
from xda.diagnostics.assessment import judge
from xda.diagnostics.charts import fit_charts
from xda.diagnostics.coasts import CREDIT, shores
from xda.diagnostics.maps import Maps, maps_of
from xda.diagnostics.markup import MOST_VARIABLES, PANEL, Page, box, document, image, table, tag
from xda.diagnostics.result import Result, ResultLike, opened
from xda.diagnostics.section import mapped_variables
from xda.diagnostics.settings import method_in_words, settings
from xda.diagnostics.skill import skill
from xda.diagnostics.statistics import scores
from xda.diagnostics.withheld import STATION_COLUMNS, Withheld, from_result, from_table
from xda.errors import XdaError, require, suggestion
from xda.observations.table import Status
from xda.progress import working

_WORST = 10
_POSITIONS = ("lat", "lon", "x", "y", "z", "pressure", "depth", "height")


class Choices(NamedTuple):
    variable: str | None = None
    level: int | None = None
    time: int | None = None
    station: str | None = None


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
    parts = [*_headline(result, withheld), *_variables(result, withheld.predicted, choices)]
    parts += [*_settings(result), *_counts(result), *_scores(result)]
    return document("Analysis report", parts)


def _headline(result: Result, withheld: Withheld) -> Iterator[str]:
    found, judged = skill(result, withheld), judge(result)
    yield box(f"skill {found.grade}", found.headline, found.figures, found.remark)
    if judged.concerns or not result.is_withheld:
        style = "poor" if judged.concerns else "plain"
        yield box(style, judged.headline, [*judged.concerns, *judged.unchecked])


def _status(code: float) -> str:
    """A later xda may have added reasons."""
    return Status(int(code)).name.lower().replace("_", " ") if code < len(Status) else f"{code:g}"


def _counts(result: Result) -> Iterator[str]:
    if "status" in result.table.variables:
        counts = pd.crosstab(result.variable, result.column("status"))
        yield tag("h2", "Observations by status")
        rows = ([name, *(f"{each:,}" for each in row)] for name, row in counts.iterrows())
        yield table(["variable", *(_status(float(code)) for code in counts.columns)], rows)


def _scores(result: Result) -> Iterator[str]:
    if not result.names:
        return
    scored = scores(result)
    rows = [
        [each.attrs["long_name"], name, *each.values]
        for name, each in scored.items()
        if each.notnull().any()
    ]
    names = [f"{name} ({unit})" if (unit := result.units(name)) else name for name in result.names]
    yield tag("h2", "Scores")
    yield table(["meaning", "score", *names], rows, "scores")
    yield tag(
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
    for name in names[:MOST_VARIABLES]:
        yield tag("h2", name)
        if name in mapped:
            yield _maps(maps_of(result, name, choices.level, choices.time, for_page=True))
        charts = _charts(result, name, withheld, name in mapped)
        images = (image(f"{what} of {name}", draw, PANEL) for what, draw in charts)
        yield f"<figure>{''.join(images)}</figure>"
        if name in result.names:
            yield tag("h3", f"Worst-fitting {'stations' if station else 'observations'}")
            yield _worst(result, name, station)
    if rest := names[MOST_VARIABLES:]:
        yield tag("p", f"Not drawn: {', '.join(rest)}. Choose one with --variable.")


def _maps(maps: Maps) -> str:
    view, is_map = maps.view, maps.view.line is None
    images = [_map(maps, each) for each in range(len(maps.panels))]
    if view.hides_changes:
        whole = maps.panels[1]._replace(title="Increment on the whole grid", observed=None)
        images.append(_map(maps._replace(view=replace(view, zoom=False), panels=[whole]), 0))
    credit = f" {CREDIT}" * (view.on_earth and is_map and bool(len(shores(1e4)[0])))
    words = tag("figcaption", f"{view.section.title}. {maps.legend}.{credit}")
    wide = ' class="wide"' * (is_map and view.proportion < 0.6)
    return f"<figure{wide}>{''.join(images)}{words}</figure>"


def _map(maps: Maps, number: int) -> str:
    panel, shape = maps.panels[number], maps.view.proportion
    width = PANEL[0] * (1.25 if shape < 0.6 else 1)
    size = (width, (width - 0.7) * shape + 1.45) if maps.view.line is None else (PANEL[0], 2.6)
    return image(panel.title, partial(maps.draw, panel=panel), size)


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
    return table([station or "row", *axes, "count", *figures, "status"], lines)


def _settings(result: Result) -> Iterator[str]:
    if "xda_method" not in result.tree.attrs:
        return
    chosen, plain = settings(result)
    yield tag("h2", "What was estimated and chosen")
    yield tag("p", method_in_words(result))
    if chosen:
        yield table(["option", "value", "source", "meaning"], chosen, "words")
    if plain:
        yield f"<details>{tag('summary', 'Options that are off or at their defaults')}"
        yield f"{table(['option', 'value'], plain, 'words')}</details>"
