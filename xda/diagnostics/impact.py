"""What each kind of observation did to the next forecast of a cycled ensemble."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats, Integers
from xda.diagnostics.result import Result, ResultLike, opened
from xda.errors import XdaError, suggestion
from xda.methods.ensemble import EnsembleMethod
from xda.methods.letkf import LETKF
from xda.methods.local_pf import LocalPF
from xda.observations.interpolation import Sampler
from xda.observations.matching import match
from xda.observations.table import Status
from xda.pipeline.plan import make_plan
from xda.pipeline.results import COLUMNS
from xda.progress import counted, working
from xda.state.space import recognise

_MOST = 20_000  # observations in a cycle, since all pairs are weighed
_PAIRS = 2_000_000  # at once
_LOCALIZING = ("radius", "vertical_radius", "taper")
_UNCOVERED = ("operators", "transforms", "obs_correlation", "influence", "ensemble")


class _Cycle(NamedTuple):
    number: int
    rows: Integers  # of the observations that it used
    verifying: Integers  # those of the next cycle


def impacts(result: ResultLike, *, by: str = "variable") -> xr.Dataset:
    """Estimate what each kind of observation did to the next forecast, with no further model run.

    This is the ensemble forecast sensitivity of Kalnay et al. (2012), verified against the next
    cycle's observations. Observation i moved the forecast of observation j by
    cⱼᵢ = ρⱼᵢ cov(forecast at j, analysis at i) dᵢ / σᵢ². Its impact is Σⱼ cⱼᵢ (eⱼ + e⁰ⱼ) / σⱼ²,
    where e is the forecast's error and e⁰ = e − Σᵢ cⱼᵢ is its error without that analysis.

    Parameters
    ----------
    result : xarray.DataTree or path
        What `cycle` returns for an ensemble Kalman filter, with its members.
    by : str
        The column of the observations that tells their kinds.

    Returns
    -------
    xarray.Dataset
        For each kind, `count` and `impact`: the change in the next forecast's sum of squared
        misfits, each over its observation's error, averaged over the cycles. Negative is good.
        The impacts sum to that of the whole analysis. `marginal` is the change that a kind makes
        on top of all the others, which is nearer to what leaving it out would show.

    Examples
    --------
    The first analysis moves the forecast from 0 to 2, so its squared misfit falls from 16 to 4.

    >>> import pandas as pd, xarray as xr, xda
    >>> initial = xr.Dataset({"u": (("member", "x"), [[-1.0] * 2, [0] * 2, [1] * 2])})
    >>> initial = initial.assign_coords(x=[0, 1], time=0)
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 4.0, "u_error": 1.0})
    >>> run = xda.cycle(lambda state, t0, t1: state, initial, obs, "etkf")
    >>> xda.diagnostics.impacts(run)["impact"].values.round(3)
    array([-12.])
    """
    with opened(result) as found, working("Estimating impacts"):
        method, cycles = _method(found), _cycles(found)
        if by not in found.table.variables:
            known = suggestion(by, found.table.variables)
            raise XdaError(f"The observations have no column {by!r} to group by. {known}")
        rows = np.concatenate([each.rows for each in cycles])
        codes = np.zeros(len(found.used), np.int64)
        labels = found.table[by].values[rows]
        codes[rows], kinds = pd.factorize(labels, sort=True, use_na_sentinel=False)
        changes = np.zeros((2, len(kinds)))
        for cycle in counted(cycles, "cycle"):
            present, own = np.unique(codes[cycle.rows], return_inverse=True)
            changes[:, present] += _impacts(found, method, cycle, own) / len(cycles)
    meaning = "change in the next forecast's squared misfits, per cycle"
    columns = {
        "count": (by, np.bincount(codes[rows])),
        "impact": (by, changes[0], {"long_name": f"share of the {meaning}"}),
        "marginal": (by, changes[1], {"long_name": f"{meaning}, on top of the other kinds"}),
    }
    return xr.Dataset(columns, {by: kinds})


def _method(result: Result) -> LETKF:
    """One with the run's localization, as it was at the end."""
    kind, groups = result.method, result.tree.children
    if not (result.is_cycled and kind and issubclass(kind, EnsembleMethod) and kind is not LocalPF):
        raise XdaError("Impacts need what xda.cycle returns for an ensemble Kalman filter.")
    is_whole = groups["analysis"].sizes["time"] == groups["diagnostics"].sizes["time"]
    if not is_whole or recognise(groups["analysis"].to_dataset()).member is None:
        raise XdaError('Impacts need the members of every cycle. Run with keep="members".')
    if given := [name for name in _UNCOVERED if result.options.get(name)]:
        raise XdaError(f"Impacts cannot follow {given[0]}. Cycle without that kind, and compare.")
    if (result.column("status") == Status.SUPEROBBED).any():
        raise XdaError("Impacts cannot follow superobservations. Average them before the run.")
    options = result.options | result.estimated
    own: dict[str, Any] = {name: options.get(name) for name in (*_LOCALIZING, "lapse_rate")}
    own["taper"] = own["taper"] or "gaspari_cohn"
    return LETKF(**own)


def _cycles(result: Result) -> list[_Cycle]:
    used = np.flatnonzero(result.used)
    rows = pd.Series(used).groupby(result.column("cycle")[used].astype(int))
    own = {int(str(index)): each.to_numpy() for index, each in rows}
    if max(map(len, own.values()), default=0) > _MOST:
        raise XdaError(f"Impacts take {_MOST:,} observations in a cycle at most. Thin them.")
    if not (cycles := [_Cycle(at, own[at], own[at + 1]) for at in own if at + 1 in own]):
        raise XdaError("Impacts need two cycles in a row that have observations.")
    return cycles


def _impacts(result: Result, method: LETKF, cycle: _Cycle, kind: Integers) -> Floats:
    """(2, kind): the impact, and the marginal one. `kind` numbers the cycle's observations."""
    rows, count = np.concatenate([cycle.rows, cycle.verifying]), len(cycle.rows)
    analysis, forecast = (
        result.tree[group].to_dataset().isel(time=cycle.number + later, drop=True).compute()
        for later, group in enumerate(("analysis", "forecast"))
    )
    background = recognise(analysis)
    beside = [name for name in (*COLUMNS, "used", "time") if name != "error"]
    source = result.table.isel(obs=rows).drop_vars(beside, errors="ignore")
    plan = make_plan(background, match(source, background, (), None), method)
    Ya, Yf = (
        plan.operator(Sampler(plan.tasks(), e, background.member)) for e in (analysis, forecast)
    )
    Ya, Yf, error = Ya[:count], Yf[count:], result.column("error")[rows]
    before, after = (result.misfit(stage)[rows] for stage in ("background", "analysis"))
    stored = result.column("background")[cycle.verifying]
    if not (np.abs(Yf.mean(axis=1) - stored) < 0.01 * error[count:]).all():
        raise XdaError(
            "The stored forecasts do not give the values that the observations met, as when those "
            "lie between the analyses' times. Cycle without a kind instead, and compare."
        )
    Y = np.concatenate([Ya, Yf])
    Y = (Y - Y.mean(axis=1, keepdims=True)) / np.sqrt(Y.shape[1] - 1)
    weighted, sources = Y[:count] * (before / error**2)[:count, None], np.arange(count)
    localization = method._localization
    table = localization._placed(plan.table, False) if method._is_local else None

    def moved(targets: Integers) -> Floats:
        """c (target, observation)."""
        taper = 1.0 if table is None else localization._among(table, targets, sources)
        return taper * (Y[targets] @ weighted.T)  # type: ignore[no-any-return]

    scale = 1.0
    if any((result.options | result.estimated).get(name) for name in ("rtps", "rtpp")):
        # Relaxed members overstate the gain. The analysis's own increments tell by how much.
        implied = np.concatenate([moved(each).sum(axis=1) for each in _parts(sources, count)])
        made = (before - after)[:count] / error[:count] ** 2
        scale = float(np.clip(made @ (before - after)[:count] / (made @ implied or 1), 0, 1))
    order = np.argsort(kind, kind="stable")
    starts = np.unique(kind[order], return_index=True)[1]
    changes = np.zeros((2, len(starts)))
    for targets in _parts(np.arange(count, len(rows)), count):
        c = scale * np.add.reduceat(moved(targets)[:, order], starts, axis=1)
        e, weight = -before[targets, None], error[targets] ** -2
        changes += [weight @ (c * (2 * e - undone)) for undone in (c.sum(axis=1)[:, None], c)]
    return changes


def _parts(rows: Integers, count: int) -> list[Integers]:
    return np.array_split(rows, 1 + len(rows) * count // _PAIRS)
