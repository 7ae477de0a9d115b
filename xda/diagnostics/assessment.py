"""The scores in words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xda.diagnostics.result import Result, ResultLike, opened
from xda.diagnostics.statistics import scores
from xda.errors import printable
from xda.observations.plausibility import spread_advice
from xda.observations.table import Status, reasons

_FEWEST = 30  # observations, for their statistics to mean something
_FACTOR = 1.5  # by which a standard deviation may be off without remark
# Rows that nobody meant to be assimilated one by one.
_INTENDED = (Status.UNKNOWN_VARIABLE, Status.MISSING_VALUE, Status.THINNED, Status.SUPEROBBED)


class Verdict(NamedTuple):
    headline: str
    concerns: list[str]
    facts: list[str]
    unchecked: list[str]


class Text(str):
    """Text that a notebook shows line by line."""

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))


def verdict(result: ResultLike) -> str:
    """Say whether to trust the result, and what to change if not.

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or path
        What `assimilate`, `cycle` or `cross_validate` returns, its `observations`, or its file.

    Returns
    -------
    str
        A headline, then a line for each finding.

    Examples
    --------
    >>> import xarray as xr
    >>> import xda
    >>> columns = {"value": [4, -4], "background": [0, 0], "analysis": [3, -3]}
    >>> table = xr.Dataset({name: ("obs", each) for name, each in columns.items()})
    >>> print(xda.diagnostics.verdict(table))
    No fault was found, but not everything could be checked.
    'value': the RMS misfit of the 2 observations used is 4 before and 1 after.
    'value' has too few observations for its scores to be judged.
    """
    with opened(result) as found:
        judged = judge(found)
    lines = [judged.headline, *judged.concerns, *judged.facts, *judged.unchecked]
    return Text("\n".join(map(printable, lines)))


def judge(result: Result) -> Verdict:
    concerns, facts, unchecked = list(_losses(result)), [], []
    table = scores(result)
    for name in result.names:
        own = {str(key): each.item() for key, each in table.sel(variable=name).items()}
        unit = f" {result.units(name)}".rstrip()
        facts.append(_fit(result, name, own, unit))
        if own["count"] < _FEWEST:
            unchecked.append(f"{name!r} has too few observations for its scores to be judged.")
            continue
        if result.is_withheld:
            pass  # its spread is not the one that the method assumed
        elif np.isnan(own["chi_square"]):
            unchecked.append(f"The errors of {name!r} are not stated, so they cannot be checked.")
        else:
            concerns += _sizes(result, name, own, unit)
        concerns += _misfits(name, own, unit)
    if not result.names:
        headline = "No observation was used, so the analysis has learnt nothing."
    elif concerns:
        headline = "Check this analysis before you rely on it."
    elif unchecked:
        headline = "No fault was found, but not everything could be checked."
    elif result.is_withheld:
        headline = "The analysis predicts withheld observations better than the background."
    else:
        headline = "The observations agree with the errors that the analysis assumed."
    return Verdict(headline, concerns, facts, unchecked)


def _losses(result: Result) -> Iterator[str]:
    if "status" not in result.table.variables:
        return
    status = result.column("status").astype(int)
    status = status[~np.isin(status, _INTENDED)]
    dropped = reasons(status)
    if sum(dropped.values()) > len(status) / 4:
        causes = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
        yield (
            f"{sum(dropped.values()) / len(status):.0%} of the observations were dropped: "
            f"{causes}. Check their positions, times and units."
        )


def _fit(result: Result, name: str, own: dict[str, Any], unit: str) -> str:
    kind = "withheld" if result.is_withheld else "used"
    after = f" and {own['analysis_rms']:.3g}{unit} after" * bool(np.isfinite(own["analysis_rms"]))
    return (
        f"{name!r}: the RMS misfit of the {own['count']:,} observations {kind} is "
        f"{own['background_rms']:.3g}{unit} before{after}."
    )


def _sizes(result: Result, name: str, own: dict[str, Any], unit: str) -> Iterator[str]:
    """The likeliest fault in the stated errors, if any: one cause shows in several scores."""
    rows = result.rows(name)
    departure, ratio = result.misfit("background")[rows], np.sqrt(own["chi_square"])
    error, spread = result.column("error")[rows], result.column("background_spread")[rows]
    option = "inflation" if result.is_ensemble else "background_error"
    size = f"The innovations of {name!r} are {ratio:.2g} times what the stated errors allow"
    implied, stated = own["desroziers_obs_error"], own["stated_obs_error"]
    tame = np.abs(departure) < 4 * result.expected[rows]
    if advice := spread_advice(name, departure, error, spread, result.is_ensemble):
        yield advice
    elif ratio > _FACTOR and np.median(np.abs(departure) / result.expected[rows]) < 0.85:
        yield f"{size}, owing to outliers ({(~tame).sum():,} beyond 4 times). Set qc=True."
    elif ratio > _FACTOR:
        yield f"{size}. Raise {option} or obs_error."
    elif ratio < 1 / _FACTOR:
        yield f"{size}. Lower {option} or obs_error."
    elif not (implied > stated * _FACTOR or implied < stated / _FACTOR):
        return
    elif "obs_error" in result.estimated:
        yield (
            f"The misfits of {name!r} imply an observation error of {implied:.3g}{unit}, where "
            f"{stated:.3g}{unit} was estimated. That estimate suits the typical observation and "
            "discounts outliers, so take the analysis error with care, and look at the stations "
            "that fit worst. qc=True checks them."
        )
    else:
        yield (
            f"The misfits of {name!r} imply an observation error of {implied:.3g}{unit}, where "
            f"{stated:.3g}{unit} was stated. Change obs_error, or if that is known well, the "
            "radius or length scale: ds.xda.tune fits them."
        )


def _misfits(name: str, own: dict[str, Any], unit: str) -> Iterator[str]:
    bias, rms = own["background_bias"], own["background_rms"]
    if abs(bias) > rms / 2:  # with the fewest observations, still 2.7 standard errors
        yield (
            f"The observations of {name!r} are {abs(bias):.3g}{unit} "
            f"{'above' if bias > 0 else 'below'} the background on average. The analysis assumes "
            "no bias: check units and heights, or remove it first."
        )
    if own["analysis_rms"] >= rms > 0:
        yield (
            f"The analysis of {name!r} is no closer to the observations than the background. "
            "Check the radius or length scale, and the errors."
        )
