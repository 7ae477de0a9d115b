"""A cycled run so far on one HTML page: misfits, spread and counts over time."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics.charts import AFTER, BEFORE, EXPECTED
from xda.diagnostics.markup import MOST_VARIABLES, PANEL, document, image, table, tag
from xda.diagnostics.profiles import draw_curves
from xda.errors import XdaError, require, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LATEST = 20  # cycles in a table
_WORDS = {
    "used": "used",
    "dropped": "dropped",
    "innovation_mean": "mean of observed − forecast",
    "innovation_rms": "observed − forecast",
    "residual_rms": "observed − analysis",
    "expected": "expected of observed − forecast",
    "forecast_spread": "forecast's spread",
    "analysis_spread": "analysis' spread",
    "error": "observations' error",
}
_PANELS = {
    "RMS misfit": ("innovation_rms", "residual_rms", "expected"),
    "RMS spread at the observations": ("forecast_spread", "analysis_spread", "error"),
    "Observations": ("used", "dropped"),
}


def run_page(history: xr.Dataset, variable: str | None = None) -> str:
    """`history` has a store's summaries along time and variable."""
    require("matplotlib", "plot", "A report")
    names, times = [*map(str, history["variable"].values)], _labels(history)
    if variable is not None and variable not in names:
        raise XdaError(f"The run has not observed {variable!r}. {suggestion(variable, names)}")
    history = history.assign(expected=np.hypot(history["forecast_spread"], history["error"]))
    parts = [
        tag("p", f"{len(times):,} cycles, from {times[0]} to {times[-1]}."),
        tag(
            "p",
            "A forecast has not seen its cycle's observations, so its misfit measures skill. It "
            "should be near what spread and errors lead one to expect. The analysis' misfit is a "
            "fit, and no proof of skill. All are in the units of the model's variable.",
        ),
    ]
    for number, name in enumerate(names if variable is None else [variable]):
        parts += _variable(name, history.sel(variable=name), number < MOST_VARIABLES)
    return document("Cycling report", parts)


def _labels(history: xr.Dataset) -> list[str]:
    times = history["time"].values
    if times.dtype.kind == "M":
        return list(pd.DatetimeIndex(times).astype(str))
    return [f"{each:.10g}" if times.dtype.kind == "f" else str(each) for each in times]


def _variable(name: str, own: xr.Dataset, is_drawn: bool) -> Iterator[str]:
    yield tag("h2", name)
    if is_drawn:
        images = (image(f"{each}: {name}", partial(_draw, own, each), PANEL) for each in _PANELS)
        yield f"<figure>{''.join(images)}</figure>"
    latest = own.isel(time=slice(-_LATEST, None))
    counts = ([f"{each:,.0f}" for each in latest[key].values] for key in ("used", "dropped"))
    sizes = (latest[key].values for key in list(_WORDS)[2:])
    yield table(["time", *_WORDS.values()], zip(_labels(latest), *counts, *sizes, strict=True))


def _draw(own: xr.Dataset, title: str, axes: "Axes") -> None:
    from matplotlib.dates import ConciseDateFormatter

    times = own["time"].values
    is_text = times.dtype.kind == "U"  # the dates of another calendar
    along = np.arange(1, len(times) + 1) if is_text else times
    coloured = zip(_PANELS[title], (BEFORE, AFTER, EXPECTED), strict=False)
    draw_curves(axes, along, [(_WORDS[key], colour, own[key].values) for key, colour in coloured])
    axes.set(title=title, xlabel="cycle" if is_text else "time")
    if axes.lines and times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call, unused-ignore]
