"""Charts of the fit to the observations, on the canvas that all figures share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from xda.arrays import Floats
from xda.diagnostics.result import Result, ResultLike, opened
from xda.diagnostics.statistics import rank_histogram, spread_skill
from xda.errors import printable, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BEFORE, AFTER, WITHHELD, EXPECTED = "#d9730d", "#1f6fb2", "#1a7f37", "#666666"


@contextmanager
def canvas(managed: bool = True) -> Iterator["Figure"]:
    """A figure whose text is never read as mathematics. pyplot can show it if it is `managed`."""
    require("matplotlib", "plot", "Plotting")
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(
        {
            "text.parse_math": False,
            "text.usetex": False,
            "axes.formatter.use_mathtext": False,
            "axes.formatter.useoffset": False,
            "axes.titlesize": "medium",
            "legend.frameon": False,
        }
    ):
        if not managed:
            yield Figure(layout="constrained")
            return
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
        try:
            yield figure
        except BaseException:
            pyplot.close(figure)
            raise


def caption(words: str, most: int = 90) -> str:
    """Users' text, short enough to leave room for the axes."""
    return printable(words if len(words) <= most else words[: most - 1] + "…")


def with_units(quantity: str, units: str) -> str:
    return f"{quantity} ({caption(units, 24) or 'units not stated'})"


def plot_fit(result: ResultLike, *, variable: str | None = None) -> "Figure":
    """Draw the misfits before and after, and given a spread, the rank histogram and its skill.

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or path
        What `assimilate`, `cycle` or `cross_validate` returns, its `observations`, or its file.
    variable : str, optional
        The variable to draw; by default that with the most observations.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import xarray as xr
    >>> import xda
    >>> columns = {"value": [4, -4], "background": [0, 0], "analysis": [3, -3]}
    >>> table = xr.Dataset({name: ("obs", each) for name, each in columns.items()})
    >>> xda.diagnostics.plot_fit(table).axes[0].get_legend_handles_labels()[1]
    ['background, RMS 4', 'analysis, RMS 1']
    """
    with canvas() as figure, opened(result) as found:
        charts = fit_charts(found, name := found.chosen(variable), None)
        figure.set_size_inches(max(4.3 * len(charts), 6), 3.8)
        for axes, draw in zip(
            figure.subplots(1, len(charts), squeeze=False)[0], charts, strict=True
        ):
            draw(axes)
        figure.suptitle(caption(name))
    return figure


def fit_charts(result: Result, name: str, withheld: Floats | None) -> list[Callable[..., None]]:
    """Each draws on the axes that it is given. `withheld` are predictions of the observations."""
    expected = result.expected[result.rows(name)]
    varies = np.isfinite(expected).all() and np.ptp(expected) > 1e-6 * expected.max()

    def draw(chart: Callable[..., None], axes: "Axes") -> None:
        chart(axes, result, name)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="upper left", fontsize="small")

    misfits = partial(_misfits, withheld=None if result.is_withheld else withheld)
    charts: list[Any] = [misfits, *[_ranks] * bool(result.members), *[_skill] * bool(varies)]
    return [partial(draw, each) for each in charts]


def _misfits(axes: "Axes", result: Result, name: str, withheld: Floats | None) -> None:
    rows = result.rows(name)
    limit = float(np.percentile(np.abs(result.misfit("background")[rows]), 99)) * 1.1 or 1.0
    edges = np.linspace(-limit, limit, 2 * int(np.clip(np.sqrt(rows.sum()), 4, 25)))
    for stage, colour in ("background", BEFORE), ("analysis", AFTER):
        misfit = result.misfit(stage)[rows]
        if np.isfinite(misfit).all():
            label = f"{stage}, RMS {np.sqrt(np.mean(misfit**2)):.3g}"
            counts = np.histogram(np.clip(misfit, -limit, limit), edges)[0]
            axes.stairs(counts, edges, color=colour, fill=True, alpha=0.55, label=label)
    if withheld is not None and (known := rows & np.isfinite(withheld)).any():
        misfit = (result.column("value") - withheld)[known]
        label = f"analysis where withheld, RMS {np.sqrt(np.mean(misfit**2)):.3g}"
        counts = np.histogram(np.clip(misfit, -limit, limit), edges)[0]
        axes.stairs(counts, edges, color=WITHHELD, linewidth=1.5, label=label)
    axes.margins(y=0.3)
    axes.set(title="Misfits (end bins hold the tails)", ylabel="observations (count)")
    axes.set_xlabel(with_units("observed − field", result.units(name)))


def _ranks(axes: "Axes", result: Result, name: str) -> None:
    counts = rank_histogram(result).sel(variable=name).values
    axes.bar(np.arange(len(counts)), counts, width=0.9, color=BEFORE, alpha=0.7)
    axes.axhline(counts.mean(), color="black", linestyle="--", label="a sound ensemble")
    axes.margins(y=0.25)
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Rank histogram of the background", ylabel="observations (count)")
    axes.set_xlabel("members below the observation (count)")


def _skill(axes: "Axes", result: Result, name: str) -> None:
    bins = int(np.clip(result.rows(name).sum() // 30, 1, 10))
    table = spread_skill(result, bins=bins).sel(variable=name).dropna("bin")
    expected, actual = table["expected"].values, table["actual"].values
    top, units = 1.1 * max(expected.max(), actual.max()), result.units(name)
    axes.plot([0, top], [0, top], color="black", linestyle="--", label="a sound spread")
    axes.plot(expected, actual, "o-", color=BEFORE)
    axes.set(title="Spread against skill", xlim=(0, top), ylim=(0, top))
    axes.set_xlabel(with_units("expected RMS innovation", units))
    axes.set_ylabel(with_units("actual RMS innovation", units))
