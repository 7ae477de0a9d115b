"""Charts along the vertical, for deep states, and along time, for cycled runs."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats
from xda.diagnostics.charts import AFTER, BEFORE, EXPECTED, WITHHELD, caption, with_units
from xda.diagnostics.result import Result
from xda.state.catalogue import text
from xda.state.space import recognise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VERTICALS = ("pressure", "depth", "height", "z")
_DOWNWARD = ("pressure", "depth")
_MOST_BANDS = 15
_LEAST_IN_A_BAND = 10
_MOST_PERIODS = 200


def has_levels(result: Result, name: str) -> bool:
    """For a variable that has maps."""
    layout = recognise(result.tree["analysis"].to_dataset()).layouts[name]
    sizes = result.tree["analysis"].sizes
    return len(layout.grid.axes) == 3 or (bool(layout.rows) and sizes[layout.rows[0]] > 1)


def draw_levels(axes: "Axes", result: Result, name: str) -> None:
    """The RMS over each level's values of the increment, and of the error before and after."""
    background = recognise(result.tree["analysis"].to_dataset())
    layout, fields = background.layouts[name], result.tree["diagnostics"].variables
    dim = layout.grid.dims[0] if len(layout.grid.axes) == 3 else layout.rows[0]
    curves = {
        "background_error": ("background spread", BEFORE),
        "error": ("analysis spread", AFTER),
        "increment": ("increment", "black"),
    }
    held = xr.Dataset({k: fields[f"{name}_{k}"] for k in curves if f"{name}_{k}" in fields})
    for mask in layout.masks.values():
        held = held.where(xr.DataArray(mask))
    sizes = ((held.astype(float) ** 2).mean([e for e in held.dims if e != dim]) ** 0.5).compute()
    position: Floats = np.arange(float(sizes.sizes[dim]))
    label, kind = f"{dim} (index)", ""
    if len(layout.grid.axes) == 3:
        own = background.catalogue.static(label := str(layout.grid.axes[2][1]))
        position, label = own.values, with_units(label, text(own.attrs, "units"))
    for levels in layout.levels.values():
        if levels.dim == dim and not levels.by_column and levels.coordinate.ndim == 1:
            position, kind = levels.coordinate.values, levels.kind
            label = with_units(str(levels.name), levels.units)
    for key in (str(key) for key in sizes if sizes[key].notnull().any()):
        axes.plot(sizes[key].values, position, ".-", label=curves[key][0], color=curves[key][1])
    _finish_profile(axes, "The field by level", label, kind, position)
    axes.set_xlabel(with_units("RMS over the level", result.units(name)))


def observed_vertical(result: Result, name: str) -> str | None:
    """The column that most of a variable's observations have, if they differ in it."""
    known = {each: result.column(each)[result.rows(name)] for each in _VERTICALS}
    known = {each: values[np.isfinite(values)] for each, values in known.items()}
    best = max(known, key=lambda each: len(known[each]))
    return best if len(np.unique(known[best])) > 1 else None


def draw_misfits_by_level(
    axes: "Axes", result: Result, name: str, vertical: str, withheld: Floats | None
) -> None:
    """At each observed level, or where those are many, in bands that hold equal counts."""
    rows = result.rows(name) & np.isfinite(position := result.column(vertical))
    position = position[rows]
    levels, band = np.unique(position, return_inverse=True)
    if len(levels) > _MOST_BANDS:
        bands = int(np.clip(len(position) // _LEAST_IN_A_BAND, 2, _MOST_BANDS))
        rank = np.searchsorted(np.sort(position), position)
        band = np.unique(rank * bands // len(position), return_inverse=True)[1]
    middle = np.bincount(band, position) / np.bincount(band)
    for label, colour, misfit in _misfits(result, withheld):
        size = np.sqrt(np.bincount(band, misfit[rows] ** 2) / np.bincount(band))
        axes.plot(size, middle, ".-", label=label, color=colour)
    unit = text(result.table.variables[vertical].attrs, "units")
    _finish_profile(axes, "Misfits by level", with_units(vertical, unit), vertical, middle)
    axes.set_xlabel(with_units("RMS misfit", result.units(name)))


def _misfits(result: Result, withheld: Floats | None) -> list[tuple[str, str, Floats]]:
    before = "forecast" if result.is_cycled else "background"
    found = [(before, BEFORE, result.misfit("background"))]
    if withheld is not None:
        found.append(("analysis, withheld", WITHHELD, result.column("value") - withheld))
    fit = ("analysis, fit", AFTER, result.misfit("analysis"))
    return found if result.is_withheld else [*found, fit]


def _finish_profile(axes: "Axes", title: str, label: str, kind: str, position: Floats) -> None:
    axes.set(title=title, ylabel=caption(label, 50), xlim=(0, None))
    if kind in _DOWNWARD and np.nanmean(position) > 0:
        axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(fontsize="small")


def draw_history(axes: "Axes", result: Result, name: str) -> None:
    """The RMS misfits of each cycle, or in a long run of several together."""
    rows = result.rows(name)
    cycle = result.column("cycle")[rows].astype(int)
    together = int(np.ptp(cycle)) // _MOST_PERIODS + 1
    period = np.unique(cycle // together, return_inverse=True)[1]
    count = np.bincount(period)
    curves = [
        (label, colour, np.sqrt(np.bincount(period, misfit[rows] ** 2) / count))
        for label, colour, misfit in (
            *_misfits(result, None),
            ("expected of the forecast", EXPECTED, result.expected),
        )
    ]
    draw_curves(axes, np.bincount(period, cycle) / count, curves)
    axes.set(title="Misfits through the run", xlabel="cycle (index)")
    axes.set_ylabel(with_units("RMS misfit", result.units(name)))


def draw_curves(axes: "Axes", times: Array, curves: Iterable[tuple[str, str, Floats]]) -> None:
    """Sizes along time, each with its label and colour. What is only expected is dashed."""
    for label, colour, size in curves:
        if (known := np.isfinite(size)).any():
            style = "." * bool(known.sum() < 50) + ("--" if colour == EXPECTED else "-")
            axes.plot(times[known], size[known], style, label=label, color=colour)
    axes.margins(y=0.4)
    axes.set_ylim(0, None)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.lines:
        axes.legend(fontsize="small")
