"""What all figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from xda.errors import printable, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BEFORE, AFTER = "#d9730d", "#1f6fb2"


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
