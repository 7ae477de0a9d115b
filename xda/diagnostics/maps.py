"""Maps of what the observations did to the field."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Booleans, Floats, Integers
from xda.diagnostics.charts import canvas, caption, with_units
from xda.diagnostics.geography import draw_geography, mark_longitudes
from xda.diagnostics.result import Result, ResultLike, opened
from xda.diagnostics.section import section
from xda.diagnostics.view import View
from xda.errors import XdaError, listing
from xda.methods.base import Method
from xda.methods.families import analysis_method
from xda.pipeline import results
from xda.pipeline.analysis import analyze, predict
from xda.state.space import recognise
from xda.tuning.estimation import tuned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MARKS = 3000


class _Panel(NamedTuple):
    title: str
    label: str
    field: Floats
    colours: dict[str, Any]
    observed: Floats | None = None  # for each row of the table, on the same scale


class Maps(NamedTuple):
    """Panels that show the same view, and the rows of the table that are marked on them."""

    view: View
    panels: list[_Panel]
    used: Booleans
    dropped: Booleans

    def draw(self, axes: "Axes", panel: _Panel, below: bool = True) -> None:
        axes.set_title(panel.title)
        if (line := self.view.line) is None:
            _draw_map(axes, self.view, panel, _thinned(self.used), _thinned(self.dropped), below)
        else:
            _draw_line(axes, self.view, panel, _thinned(self.used), line)

    @property
    def legend(self) -> str:
        drawn, used, dropped = len(_thinned(self.used)), self.used.sum(), self.dropped.sum()
        shown = f", {drawn:,} drawn" * bool(drawn < used)
        crosses = f"; × not used ({dropped:,})" * bool(dropped and self.view.line is None)
        return f"● observations used ({used:,}{shown}){crosses}"


def plot_maps(
    result: ResultLike,
    *,
    variable: str | None = None,
    level: int | None = None,
    time: int | None = None,
    zoom: bool = True,
) -> "Figure":
    """Draw the background, the increment and the spread reduction, with the observations on top.

    Parameters
    ----------
    result : xarray.DataTree or path
        What `assimilate` or `cycle` returns, or its saved file.
    variable : str, optional
        The variable to draw; by default that with the most observations.
    level, time : int, optional
        The indices at which the maps lie; by default those with the most observations.
    zoom : bool
        Whether to show only the part of the grid that changed, if that is small.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import pandas as pd
    >>> import xda
    >>> ensemble = xda.models.Advection(size=20).initial(members=10)
    >>> obs = pd.DataFrame({"x": [3.0, 12.0], "u": [1.0, -1.0]})
    >>> result = ensemble.xda.assimilate(obs, "etkf", obs_error=0.5)
    >>> for axes in xda.diagnostics.plot_maps(result).axes:
    ...     print(axes.get_title())
    Background, and observed values
    Increment, and observed − background
    Spread reduction
    """
    with canvas() as figure, opened(result) as found:
        _draw(figure, maps_of(found, variable, level, time, zoom))
    return figure


def maps_of(
    result: Result,
    variable: str | None,
    level: int | None,
    time: int | None,
    zoom: bool = True,
    for_page: bool = False,
) -> Maps:
    """The page has the grid's projection. A figure stays in degrees, for users to draw on."""
    cut = section(result, variable, level, time)
    own = np.asarray(result.variable == cut.name)
    is_observed = bool((own & result.used).any())
    rows = cut.here & (own | (not is_observed)) & np.isfinite(result.column("value"))
    view = View(cut, zoom, True, rows & result.used) if for_page else View(cut, zoom)
    fields = {kind: each[cut.nodes][view.focus] for kind, each in cut.fields.items()}
    panels = [
        _Panel(
            "Background" + ", and observed values" * is_observed,
            with_units("background", cut.units),
            cut.fields["background"],
            _sequential(fields["background"]),
            result.column("value") if is_observed else None,
        ),
        _Panel(
            "Increment" + ", and observed − background" * is_observed,
            with_units("analysis − background", cut.units),
            cut.fields["increment"],
            _diverging(fields["increment"]),
            result.misfit("background") if is_observed else None,
        ),
    ]
    if np.isfinite(fields["reduction"]).any():
        colours = {"cmap": "Greens", "vmin": 0, "vmax": 100}
        if np.nanmin(fields["reduction"]) < -0.5:  # inflation can widen the spread
            colours = {"cmap": "PRGn", "vmin": -100, "vmax": 100}
        panels.append(_Panel("Spread reduction", "reduction (%)", cut.fields["reduction"], colours))
    return Maps(view, panels, rows & result.used, rows & ~result.used)


def plot_response(
    background: xr.Dataset,
    position: Mapping[str, Any],
    method: str | Method = "letkf",
    *,
    variable: str | None = None,
    show: str | None = None,
    innovation: float = 1.0,
    **options: Any,
) -> "Figure":
    """Draw the increment that one observation would give.

    Parameters
    ----------
    background : xarray.Dataset or xarray.DataArray
        The state to analyse.
    position : mapping
        The observation's columns, as in `{"lat": 50, "lon": 10}`.
    method : str or Method
        The method of the analysis.
    variable : str, optional
        The variable observed. It is needed if there are several.
    show : str, optional
        Another variable to draw.
    innovation : float
        How far the observation lies above the background.
    **options
        The method's options. Without `obs_error`, the error is the size of the innovation.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    With equal errors, the analysis goes half way to the observation.

    >>> import xda
    >>> background = xda.models.Advection(size=20).initial()
    >>> options = {"length_scale": 2, "background_error": 1}
    >>> figure = xda.diagnostics.plot_response(background, {"x": 10}, "oi", **options)
    >>> print(figure.axes[0].lines[0].get_ydata().max().round(3))
    0.5
    """
    if isinstance(background, xr.DataArray):
        background = background.to_dataset(name=background.name or "value")
    if not (isinstance(innovation, int | float | np.number) and 0 < abs(innovation) < np.inf):
        raise XdaError(f"innovation is {innovation!r}. Give a number other than zero.")
    with canvas() as figure:
        built, recognised = analysis_method(method, options), recognise(background)
        if variable is None and len(recognised.layouts) > 1:
            raise XdaError(f"Say with variable= which is observed: {listing(recognised.layouts)}.")
        variable = variable or str(next(iter(recognised.layouts)))
        table = pd.DataFrame([{**position, "variable": variable, "value": 0.0}])
        value = predict(background, table, built.operators or {}).values.mean()
        if np.isnan(value):
            raise XdaError(f"{variable!r} has no value at {dict(position)}. Choose another place.")
        table = table.assign(value=value + innovation, error=abs(innovation))
        with opened(
            results.analysis_tree(analyze(recognised, table, built, tune=tuned, diagnosed=True))
        ) as found:
            _draw_response(figure, found, show, variable, innovation)
    return figure


def _draw_response(
    figure: "Figure", result: Result, show: str | None, variable: str, innovation: float
) -> None:
    cut = section(result, show, None, None)
    size = np.nan_to_num(np.abs(cut.fields["increment"][cut.nodes]))
    amount = f"{innovation:+g} ± {result.column('error')[0]:g} {result.units(variable)}".rstrip()
    panel = _Panel(
        caption(f"Response to {variable} observed at {amount}", 60),
        with_units("analysis − background", cut.units),
        cut.fields["increment"],
        _diverging(size, 100),
    )
    _draw(figure, Maps(View(cut, zoom=True), [panel], result.used, ~result.used))


def _sequential(field: Floats) -> dict[str, Any]:
    known = field[np.isfinite(field)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0, 1)
    margin = 0 if high > low else abs(high) / 100 or 1
    return {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}


def _diverging(field: Floats, percentile: float = 99.5) -> dict[str, Any]:
    sizes = np.abs(field[np.abs(field) > 0])
    limit = float(np.percentile(sizes, percentile)) if sizes.size else 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _draw(figure: "Figure", maps: Maps) -> None:
    count, shape = len(maps.panels), maps.view.proportion
    if shape < 0.6 or count == 1:
        width = min(6.8, 5 / shape)
        figure.set_size_inches(max(width + 1.7, 6), count * (width * shape + 0.8) + 0.7)
        grid = figure.subplots(count, 1, squeeze=False)
    else:
        figure.set_size_inches(4.3 * count, 3.6 * shape + 2.3)
        grid = figure.subplots(1, count, squeeze=False)
    for axes, panel in zip(grid.flat, maps.panels, strict=True):
        maps.draw(axes, panel, below=grid.shape[1] > 1)
    figure.supxlabel(maps.legend, fontsize="small")
    figure.suptitle(caption(maps.view.section.title))


def _thinned(chosen: Booleans) -> Integers:
    rows = np.flatnonzero(chosen)
    return rows[:: 1 + (len(rows) - 1) // _MOST_MARKS] if len(rows) else rows


def _draw_map(
    axes: "Axes", view: View, panel: _Panel, used: Integers, dropped: Integers, below: bool
) -> None:
    cut, image = view.section, view.image(panel.field)
    field, colours = panel.field[cut.nodes], panel.colours
    drawn: Any
    if image is None:
        drawn = axes.scatter(*view.plane(cut.position), c=field, marker="s", **colours)
    else:
        pixels: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        drawn = axes.imshow(image, extent=view.extent, **pixels, **colours)
    x, y = view.plane(cut.observed)
    size = float(np.clip((4000 if below else 12000) / max(len(used), 1), 4, 36))
    if panel.observed is None:
        axes.scatter(x[used], y[used], s=size / 4, c="black", linewidths=0)
    else:
        outline: dict[str, Any] = {"edgecolors": "black", "linewidths": size**0.5 / 12}
        axes.scatter(x[used], y[used], s=size, c=panel.observed[used], **outline, **colours)
    axes.scatter(x[dropped], y[dropped], s=size, c="0.25", marker="x", linewidths=0.5)
    axes.set(xlim=view.extent[:2], ylim=view.extent[2:], facecolor="0.8")
    axes.set(xlabel=caption(view.labels[0]), ylabel=caption(view.labels[1]))
    axes.set_box_aspect(view.proportion)
    if view.on_earth:
        draw_geography(axes, view)
    values = np.append(field[view.focus], [] if panel.observed is None else panel.observed[used])
    beyond = bool((values < colours["vmin"]).any()) + 2 * bool((values > colours["vmax"]).any())
    axes.figure.colorbar(
        drawn,
        ax=axes,
        label=panel.label,
        location="bottom" if below else "right",
        extend=("neither", "min", "max", "both")[beyond],
        pad=0.02,
    ).ax.locator_params(nbins=5)


def _draw_line(axes: "Axes", view: View, panel: _Panel, used: Integers, along: int) -> None:
    cut = view.section
    x, observed = view.plane(cut.position)[along], view.plane(cut.observed)[along][used]
    order = np.argsort(x)
    axes.plot(x[order], panel.field[cut.nodes][order], marker="." if len(x) < 50 else "")
    values = np.zeros(len(used)) if panel.observed is None else panel.observed[used]
    axes.scatter(observed, values, s=12, c="black", zorder=3)
    axes.set(xlabel=caption(view.labels[along]), ylabel=panel.label.replace(" (", "\n(", 1))
    if view.on_earth and along == 0:
        mark_longitudes(axes)
