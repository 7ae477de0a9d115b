"""Statistics of the observations that were used, as labelled arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats, Integers
from xda.covariance.observation_errors import ObservationErrors
from xda.diagnostics.result import Result, ResultLike, opened
from xda.errors import XdaError, listing, suggestion

_MOST_GROUPS = 2_000_000
_SQUARE_ROOT_FILTERS = ("etkf", "letkf", "eakf", "enkf_n")  # whose members have the covariance A
_MEANINGS = {
    "count": "observations scored",
    "background_bias": "mean of observed minus background",
    "analysis_bias": "mean of observed minus analysis",
    "background_rms": "RMS of observed minus background",
    "analysis_rms": "RMS of observed minus analysis",
    "stated_obs_error": "RMS of the observation error",
    "stated_background_error": "RMS of the background spread at the observations",
    "desroziers_obs_error": "observation error that the misfits imply",
    "desroziers_background_error": "background error that the misfits imply",
    "chi_square": "mean squared innovation over its stated variance",
    "background_crps": "continuous ranked probability score of the background members",
    "analysis_crps": "continuous ranked probability score of the analysis members",
    "dfs": "degrees of freedom for signal",
    "log_evidence": "log density of the innovations",
}


class _Groups:
    """The used rows, by variable and by further columns."""

    def __init__(self, result: Result, by: Sequence[str]) -> None:
        self.used = result.used
        codes = [pd.Index(result.names).get_indexer(result.variable.categories)]
        codes[0] = codes[0][result.variable.codes[self.used]]
        self.labels: dict[str, Any] = {"variable": result.names}
        for name in by:
            column = result.table.variables[name].values[self.used]
            own, self.labels[name] = pd.factorize(column, sort=True, use_na_sentinel=False)
            codes.append(own)
        self.shape = tuple(len(each) for each in self.labels.values())
        if math.prod(self.shape) > _MOST_GROUPS:
            raise XdaError(
                f"Grouping by {listing(by)} gives {math.prod(self.shape):,} groups, over the limit "
                f"of {_MOST_GROUPS:,}. Name fewer columns, or round them first."
            )
        self.code = np.ravel_multi_index(codes, self.shape)
        self.count = np.bincount(self.code, minlength=math.prod(self.shape))

    def total(self, values: Floats) -> Floats:
        """NaN for a group that is empty or holds one: a part is never passed off as the whole."""
        sums = np.bincount(self.code, values[self.used], minlength=len(self.count))
        return np.where(self.count > 0, sums, np.nan)

    def mean(self, values: Floats) -> Floats:
        return self.total(values) / np.maximum(self.count, 1)

    def root_mean(self, products: Floats) -> Floats:
        mean = self.mean(products)
        return np.sqrt(np.where(mean >= 0, mean, np.nan))

    def rows(self) -> Sequence[Integers]:
        ordered = np.flatnonzero(self.used)[np.argsort(self.code, kind="stable")]
        return np.split(ordered, np.cumsum(self.count))[:-1]


def scores(result: ResultLike | Result, *, by: str | Sequence[str] = ()) -> xr.Dataset:
    """The misfits of the observations that were used, and their consistency with the errors.

    With b the background, a the analysis and y the observations, the estimates of Desroziers et al.
    (2005) are σₒ² = mean (y − a)(y − b) and σ_b² = mean (a − b)(y − b).

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or path
        What `assimilate`, `cycle` or `cross_validate` returns, its `observations`, or its file.
    by : str or sequence of str
        Columns of the observations to group by, besides `variable`.

    Returns
    -------
    xarray.Dataset
        The scores on `variable` and on each column in `by`, each with its meaning as `long_name`.
        A score that the result has no ingredients for is NaN.

    Examples
    --------
    >>> import xarray as xr
    >>> import xda
    >>> columns = {"value": [4, -4], "background": [0, 0], "analysis": [3, -3]}
    >>> table = xr.Dataset({name: ("obs", each) for name, each in columns.items()})
    >>> found = xda.diagnostics.scores(table)
    >>> [found[name].item() for name in ("background_rms", "analysis_rms", "desroziers_obs_error")]
    [4.0, 1.0, 2.0]
    """
    with opened(result) as found:
        groups = _Groups(found, _columns(found, by))
        values = _misfits(found, groups) | _consistency(found, groups) | _mean_crps(found, groups)
        values["dfs"], estimate = _signal_degrees(found, groups)
        values["log_evidence"], covariance = _log_evidence(found, groups)
        dims = list(groups.labels)
        table = xr.Dataset(
            {
                name: (dims, values[name].reshape(groups.shape), {"long_name": meaning})
                for name, meaning in _MEANINGS.items()
            },
            groups.labels | _units(found),
        )
    table["dfs"].attrs["estimate"] = estimate
    table["log_evidence"].attrs["covariance"] = covariance
    return table


def _units(result: Result) -> dict[str, Any]:
    return {"variable_units": ("variable", np.array([*map(result.units, result.names)], str))}


def _columns(result: Result, by: str | Sequence[str]) -> list[str]:
    names = [each for each in ([by] if isinstance(by, str) else by) if each != "variable"]
    for name in names:
        if name not in result.table.variables:
            known = suggestion(name, result.table.variables)
            raise XdaError(f"The observations have no column {name!r} to group by. {known}")
        if name in _MEANINGS:
            raise XdaError(f"The column {name!r} has the name of a score. Rename it first.")
    return list(dict.fromkeys(names))


def _misfits(result: Result, groups: _Groups) -> dict[str, Any]:
    found: dict[str, Any] = {"count": groups.count}
    for stage in ("background", "analysis"):
        found[f"{stage}_bias"] = groups.mean(result.misfit(stage))
        found[f"{stage}_rms"] = groups.root_mean(result.misfit(stage) ** 2)
    return found


def _residual(result: Result) -> Floats:
    """y − a, which says nothing of the errors if y was withheld."""
    return result.misfit("analysis") * (np.nan if result.is_withheld else 1.0)


def _consistency(result: Result, groups: _Groups) -> dict[str, Floats]:
    before, after = result.misfit("background"), _residual(result)
    return {
        "stated_obs_error": groups.root_mean(result.column("error") ** 2),
        "stated_background_error": groups.root_mean(result.column("background_spread") ** 2),
        "desroziers_obs_error": groups.root_mean(after * before - _sampling_bias(result)),
        "desroziers_background_error": groups.root_mean((before - after) * before),
        "chi_square": groups.mean((before / result.expected) ** 2),
    }


def _has_exact_spread(result: Result) -> bool:
    inexact = result.is_withheld or any(result.options.get(option) for option in ("rtps", "rtpp"))
    return result.tree.attrs.get("xda_method") in _SQUARE_ROOT_FILTERS and not inexact


def _sampling_bias(result: Result) -> Floats | float:
    """What N members add to (y − a)(y − b) for a lone observation, to first order in 1 / N.

    Their mean's own error adds σₐ² / N, and the noise in their gain K adds 2 K σₐ² / N.
    """
    if not (result.members and _has_exact_spread(result)):
        return 0.0
    before, after = (result.column(f"{stage}_spread") ** 2 for stage in ("background", "analysis"))
    gain = 1 - after / np.where(before > 0, before, np.inf)
    return after * (1 + 2 * gain) / result.members["background"].shape[1]  # type: ignore[no-any-return]


def _mean_crps(result: Result, groups: _Groups) -> dict[str, Floats]:
    value = result.column("value")
    return {
        f"{stage}_crps": groups.mean(
            crps(result.members[stage], value) if result.members else value * np.nan
        )
        for stage in ("background", "analysis")
    }


def _errors(result: Result) -> Floats:
    return np.where(result.column("error") > 0, result.column("error"), np.nan)


def _signal_degrees(result: Result, groups: _Groups) -> tuple[Floats, str]:
    """tr(HK), which is tr(R⁻¹ H A Hᵀ), and also the expectation of (a − b)ᵀ R⁻¹ (y − a)."""
    if _has_exact_spread(result):
        return groups.total((result.column("analysis_spread") / _errors(result)) ** 2), "spread"
    before, after = result.misfit("background"), _residual(result)
    weighted = after / _errors(result) ** 2
    # The scale is 1 if the errors are right, and takes out a common factor if they are not.
    scale = groups.mean(before * weighted)
    dfs = groups.total((before - after) * weighted) / np.where(scale > 0, scale, np.nan)
    return dfs, "misfits"


def _log_evidence(result: Result, groups: _Groups) -> tuple[Floats, str]:
    departure = result.misfit("background")
    if not result.members_carry_covariance:
        return groups.total(_log_density(departure, result.expected)), "diagonal"
    value, error, members = result.column("value"), result.column("error"), result.members
    evidence = [
        ObservationErrors(error[rows]).log_evidence(value[rows], members["background"][rows])
        if len(rows) and (error[rows] > 0).all()
        else np.nan
        for rows in groups.rows()
    ]
    return np.array(evidence), "ensemble"


def rank_histogram(result: ResultLike | Result, *, seed: int = 0) -> xr.DataArray:
    """Count the observations by how many of the background's members lie below them.

    Each member gets noise of the observation's error, so that a sound ensemble gives a flat
    histogram. A U shape means too little spread, a dome too much, and a slope a bias.

    Parameters
    ----------
    result : xarray.DataTree or path
        What `assimilate` returns for an ensemble, or its saved file.
    seed : int
        The seed of the noise, and of the breaking of ties.

    Returns
    -------
    xarray.DataArray
        Counts on (variable, rank).

    Examples
    --------
    >>> import pandas as pd
    >>> import xarray as xr
    >>> import xda
    >>> ensemble = xr.Dataset({"u": (("member", "x"), [[0.0, 0], [1, 1], [2, 2]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0, 0.5, 1], "u": [0.5, 0.5, 1.5]})
    >>> result = ensemble.xda.assimilate(obs, "etkf", obs_error=0.1)
    >>> xda.diagnostics.rank_histogram(result).values
    array([[0, 2, 1, 0]])
    """
    with opened(result) as found:
        if not found.members:
            raise XdaError(
                "A rank histogram needs members at the observations. Give the whole tree that "
                "ds.xda.assimilate returns for an ensemble."
            )
        groups, members = _Groups(found, ()), found.members["background"][found.used]
        value, error = (found.column(name)[found.used] for name in ("value", "error"))
        counts = np.zeros((len(found.names), members.shape[1] + 1), np.int64)
        np.add.at(counts, (groups.code, ranks(members, value, error, seed)), 1)
        coords = groups.labels | {"rank": np.arange(counts.shape[1])}
        return xr.DataArray(counts, coords, ["variable", "rank"], name="count")


def spread_skill(result: ResultLike | Result, *, bins: int = 10) -> xr.Dataset:
    """The RMS innovation that was expected, √(spread² + error²), beside the actual one.

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or path
        What `assimilate`, `cycle` or `cross_validate` returns, its `observations`, or its file.
    bins : int
        The number of bins of equal count, from the least expected innovation to the most.

    Returns
    -------
    xarray.Dataset
        `expected`, `actual` and `count` on (variable, bin).

    Examples
    --------
    >>> import xarray as xr
    >>> import xda
    >>> columns = {"value": [4, 12], "background": [0, 0], "analysis": [2, 6]}
    >>> columns |= {"error": [3, 6], "background_spread": [4, 8]}
    >>> table = xr.Dataset({name: ("obs", each) for name, each in columns.items()})
    >>> found = xda.diagnostics.spread_skill(table, bins=2)
    >>> found["expected"].values, found["actual"].values
    (array([[ 5., 10.]]), array([[ 4., 12.]]))
    """
    if not isinstance(bins, int | np.integer) or not 1 <= bins <= 1000:
        raise XdaError(f"bins is {bins!r}. Give a whole number from 1 to 1000.")
    with opened(result) as found:
        columns = np.stack([found.expected, found.misfit("background")])
        rms = np.full((2, len(found.names), bins), np.nan)
        count = np.zeros(rms.shape[1:], np.int64)
        for i, name in enumerate(found.names):
            own = columns[:, found.rows(name) & np.isfinite(found.expected)]
            # Equal expectations share a bin: the order of the table must not part them.
            place = np.searchsorted(np.sort(own[0]), own[0]) * bins // max(own.shape[1], 1)
            for j in np.unique(place):
                rms[:, i, j] = np.sqrt(np.mean(own[:, place == j] ** 2, axis=1))
            count[i] = np.bincount(place, minlength=bins)
        arrays = {"count": count, "expected": rms[0], "actual": rms[1]}
        return xr.Dataset(
            {name: (("variable", "bin"), each) for name, each in arrays.items()},
            {"variable": found.names} | _units(found),
        )


def crps(members: Floats, value: Floats) -> Floats:
    """mean |xᵢ − y| − ½ mean |xᵢ − xⱼ|, the second sum by sorting. `members` is (obs, member)."""
    count = members.shape[1]
    ordered = np.sort(members - value[:, None], axis=1)
    weights = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(ordered).mean(axis=1) - ordered @ weights  # type: ignore[no-any-return]


def ranks(members: Floats, value: Floats, error: Floats, seed: int) -> Integers:
    """How many members lie below each observation, once they have its noise too.

    Without the noise, a perfect ensemble would look too narrow. Ties are broken at random.
    """
    generator = np.random.default_rng(seed)
    noisy = members + np.nan_to_num(error)[:, None] * generator.standard_normal(members.shape)
    below, tied = (noisy < value[:, None]).sum(axis=1), (noisy == value[:, None]).sum(axis=1)
    return below + generator.integers(0, tied + 1)  # type: ignore[no-any-return]


def _log_density(departure: Floats, deviation: Floats) -> Floats:
    """log N(d; 0, σ²) of each observation."""
    return -0.5 * (departure / deviation) ** 2 - np.log(np.sqrt(2 * np.pi) * deviation)  # type: ignore[no-any-return]
