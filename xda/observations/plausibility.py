"""Warnings about observations that would give a plausible but wrong field."""

from collections.abc import Callable

import numpy as np

from xda.arrays import Floats, Integers
from xda.errors import warn
from xda.numerals import is_mark
from xda.observations.table import Observations, Status, is_used, reasons
from xda.state.space import StateSpace

_SAMPLE = 2000
# Observed = scale × background + offset.
_MIX_UPS = (
    ("°C against K", 1.0, -273.15),
    ("K against °C", 1.0, 273.15),
    ("°F against °C", 1.8, 32.0),
    ("°F against K", 1.8, -459.67),
    ("a factor of 100, like hPa against Pa or a fraction against per cent", 0.01, 0.0),
    ("a factor of 100, like Pa against hPa or per cent against a fraction", 100.0, 0.0),
    ("a factor of 1000, like km against m or kg against g", 0.001, 0.0),
    ("a factor of 1000, like mm against m or g against kg", 1000.0, 0.0),
    ("height against geopotential", 1 / 9.80665, 0.0),
    ("knots against m/s", 1.943844, 0.0),
    ("km/h against m/s", 3.6, 0.0),
)


def report_dropped(status: Integers, before: Integers | None = None) -> None:
    """Warn of what was dropped since `before`. Other columns of a wide table do not count."""
    counted = status != Status.UNKNOWN_VARIABLE
    dropped = reasons(status[counted if before is None else is_used(before)])
    if dropped:
        causes = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
        ending = "" if is_used(status).any() else " None is left to use."
        warn(
            f"Dropped {sum(dropped.values()):,} of {int(counted.sum()):,} observations: {causes}."
            f"{ending} Their status tells which (see assimilate)."
        )


def lacks_spread(spread: Floats, error: Floats) -> bool:
    """Whether it is mere rounding at all of these observations."""
    return bool((spread <= 1e-12 * error).all())


def spread_advice(
    name: str, departure: Floats, error: Floats, spread: Floats, ensemble: bool
) -> str | None:
    """What to change, if the innovations are over twice the size that the errors allow."""
    if ensemble and len(spread) and lacks_spread(spread, error):
        return (
            f"The members do not differ at any observation of {name!r}, so those change nothing. "
            "Perturb the members, or give additive inflation or a model_error."
        )
    expected = np.sqrt(error**2 + spread**2)
    ratio = 1.4826 * float(np.median(np.abs(departure) / expected)) if len(departure) >= 30 else 0
    if not ratio > 2:
        return None
    cure = 'Raise inflation (or set inflation="adaptive")' if ensemble else "Raise background_error"
    return (
        f"The spread is too small for the innovations of {name!r}: they are {ratio:.1f} times "
        f"what the background and observation errors allow. {cure} or obs_error, and check for a "
        "bias."
    )


def check_land(found: Observations) -> list[str]:
    """The variables whose background seems to store land as a number. Zeros are warned of here."""
    first, suspects = found.predicted[:, 0], []
    marked = (first == 0) | is_mark(first)
    for code in np.unique(found.variable[marked]):
        own = found.variable == code
        value, mark = found.value[own], first[own & marked][0]
        # A background of zeros, or one where it does not rain, is no such case.
        if marked[own].all() or np.abs(value - mark).min() <= 3 * value.std():
            continue
        suspects.append(found.names[code])
        if mark == 0:  # `checked_for_marks` has seen the others
            warn(
                f"The background of {found.names[code]!r} is 0 at {marked[own].sum()} "
                f"observations, which are all near {np.median(value):.4g}. If that marks land, "
                "name the mask with ds.xda.assign_roles(mask=...), or set it to NaN."
            )
    return suspects


def check_units(found: Observations) -> list[str]:
    """Warn where a usual confusion of units explains most of a large misfit, and say where."""
    suspects = []
    for code in np.unique(found.variable):
        rows = np.flatnonzero(found.variable == code)
        rows = rows[:: 1 + len(rows) // _SAMPLE]
        name = found.names[code]
        if advice := units_advice(name, found.value[rows], found.predicted[rows].mean(axis=1)):
            warn(advice)
            suspects.append(name)
    return suspects


def units_advice(name: str, value: Floats, background: Floats) -> str | None:
    if (mix_up := _mix_up(value, background)) is None:
        return None
    return (
        f"The observations of {name!r} are about {np.median(value):.4g} where the background is "
        f"about {np.median(background):.4g}. That looks like a mix-up of units: {mix_up}. State "
        "the table's with units=... (--units), and check the background's units attribute."
    )


def _mix_up(value: Floats, background: Floats) -> str | None:
    misfit = np.median(np.abs(value - background))
    scale, offset = np.array([each[1:] for each in _MIX_UPS]).T[:, :, None]
    # Judged in the finer of the two units, or shrinking the numbers would always seem to help.
    mended = np.median(np.abs(value - offset - scale * background), axis=1) / np.minimum(scale, 1).T
    mended = mended.ravel() / np.where(scale > 1, scale, 1).ravel()
    # A few observations can fit a small factor by chance.
    unlikely = (np.abs(offset) > 100) | (scale > 50) | (scale < 0.02) | (len(value) >= 20)
    mended[~unlikely.ravel()] = np.inf
    best = int(mended.argmin())
    level = np.median(np.abs(background)) + abs(offset[best, 0])
    # Without some correlation, any bias of the right size would pass for a small factor.
    if 1 < scale[best, 0] < 5 and not offset[best, 0] and not _correlated(value, background):
        return None
    return _MIX_UPS[best][0] if mended[best] < min(misfit / 4, level / 3) else None


def _correlated(first: Floats, second: Floats) -> bool:
    product = np.mean((first - first.mean()) * (second - second.mean()))
    return bool(product > 0.5 * first.std() * second.std())


def check_swap(background: StateSpace, lat: Floats, lon: Floats, status: Integers) -> None:
    """Warn if far more observations would be usable with latitude and longitude exchanged."""
    lost = (status == Status.OUTSIDE_GRID) | (status == Status.INVALID_POSITION)
    rows = np.flatnonzero(lost | is_used(status))
    rows = rows[:: 1 + len(rows) // _SAMPLE]
    if not rows.size or lost[rows].mean() < 0.25:
        return
    geometry = next(iter(background.layouts.values())).grid.geometries[0]
    turned = (lon[rows] + 180) % 360 - 180 if np.nanmax(lon[rows], initial=0) > 360 else lon[rows]
    inside = geometry.locate(turned, lat[rows]).weight.any(axis=1)
    if inside.mean() > max(0.5, 1.2 - lost[rows].mean()) or inside.all():
        warn(
            f"{lost[rows].mean():.0%} of the observations are off the grid, but "
            f"{inside.mean():.0%} would be on it with latitude and longitude swapped. Check the "
            "two columns, and exchange them with rename=... (--rename)."
        )


def check_spread(found: Observations, variance: Callable[[Observations], Floats | None]) -> None:
    for name, rows in found.by_variable():
        own = found.take(rows[:: 1 + len(rows) // _SAMPLE])
        if (stated := variance(own)) is None:
            return
        figures = own.departure, own.error, np.sqrt(stated)
        if advice := spread_advice(name, *figures, "background_error" not in found):
            warn(advice)
