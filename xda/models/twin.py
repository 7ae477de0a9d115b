"""Twin experiments: a run taken as the truth, observations simulated from it, and scores."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.arrays import Array, Floats
from xda.errors import XdaError, listing, suggestion
from xda.models.conversion import check_dataset, floating, scalar_time
from xda.models.noise import Model, stream
from xda.options import check_count, check_number
from xda.pipeline.analysis import predict
from xda.state.catalogue import Catalogue
from xda.state.space import Layout, recognise

type Network = int | pd.DataFrame | Mapping[str, ArrayLike] | None
type Columns = dict[str, Array]


class Twin:
    """Run the model from `initial` as the truth, and simulate observations of it at `times`.

    Parameters
    ----------
    model : callable
        `model(state, t0, t1)`, which returns the state at t1.
    initial : xarray.Dataset
        One state, with a scalar coordinate `time`.
    times : array_like
        The times of the observations, rising from the initial time on.
    obs_error : float or mapping
        The standard deviation of their Gaussian errors. A mapping also says which variables are
        observed; by default all that have a position are.
    network : int, pandas.DataFrame or mapping, optional
        None for every grid point; a count, for so many points drawn anew at each time; or a table
        of positions, with a column `variable` if they differ in that.
    seed : int
        The seed of the errors and of the points drawn.

    Attributes
    ----------
    truth : xarray.Dataset
        The run, along a dimension `time` that starts at the initial time.
    observations : xarray.Dataset
        The simulated observations in the long form, with the error-free value as `truth`.

    Examples
    --------
    >>> from xda.models import Linear, Twin
    >>> doubling = Linear([[2, 0], [0, 2]])
    >>> twin = Twin(doubling, doubling.initial([1, 5]), [1, 2, 3], network={"x": [0]})
    >>> twin.observations["truth"].values
    array([2., 4., 8.])
    """

    def __init__(
        self,
        model: Model,
        initial: xr.Dataset,
        times: ArrayLike,
        *,
        obs_error: float | Mapping[str, float] = 1.0,
        network: Network = None,
        seed: int = 0,
    ) -> None:
        moments = _checked_times(initial, times)
        layouts = recognise(initial).layouts
        errors = _errors(obs_error, layouts)
        random = stream(seed, "observations")
        if network is None or isinstance(network, numbers.Real):
            sites = _grid_points([layouts[name] for name in errors], initial)
            chosen = _draw(len(sites["variable"]), network, len(moments), random)
        else:
            sites = _stations(network, list(errors), initial)
            chosen = _draw(len(sites["variable"]), None, len(moments), random)
        self.truth = _run(model, initial, moments)
        exact = _observe(self.truth.isel(time=slice(-len(moments), None)), sites)
        table = {key: column[chosen.ravel()] for key, column in sites.items()}
        table["time"] = np.repeat(moments, chosen.shape[1])
        table["truth"] = np.take_along_axis(exact, chosen, axis=1).ravel()
        table["error"] = np.array([errors[name] for name in sites["variable"]])[chosen.ravel()]
        table["value"] = table["truth"] + table["error"] * random.standard_normal(chosen.size)
        self.observations = _long_form(table).assign_attrs(source="simulated")

    def scores(self, result: xr.DataTree, *, burn_in: int = 0) -> xr.Dataset:
        """How far a run is from the truth. Every point counts alike.

        Parameters
        ----------
        result : xarray.DataTree
            What `xda.cycle` or `xda.smooth` returned.
        burn_in : int
            How many of the first times to leave out.

        Returns
        -------
        xarray.Dataset
            `rmse` of the mean, and `spread`, on (stage, variable, time). The stages are `forecast`
            and `analysis`.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.Advection(size=8)
        >>> twin = xda.models.Twin(model, model.initial(), [1, 2, 3], obs_error=0.01)
        >>> result = xda.cycle(model, model.initial(members=20), twin.observations, "etkf")
        >>> rmse = twin.scores(result)["rmse"].sel(stage="analysis")
        >>> bool((rmse < 0.02).all())
        True
        """
        check_count(burn_in, "burn_in", least=0)
        stages = [
            stage for stage in ("forecast", "analysis") if stage in getattr(result, "children", ())
        ]
        if not stages:
            raise XdaError("scores takes the result of xda.cycle or xda.smooth.")
        scores = [_score(_with_errors(result, stage), self.truth, burn_in) for stage in stages]
        return xr.concat(scores, pd.Index(stages, name="stage", dtype=object))


def _checked_times(initial: xr.Dataset, times: ArrayLike) -> Array:
    check_dataset(initial)
    if "time" not in initial.coords or initial["time"].ndim or Catalogue(initial).member:
        raise XdaError("The truth starts from one state: no members, and a scalar coordinate time.")
    moments, start = np.atleast_1d(np.asarray(times)), scalar_time(initial["time"])
    try:
        if isinstance(start, np.datetime64) and moments.dtype.kind in "MUO":
            moments = moments.astype("M8[ns]")
        ordered = moments.ndim == 1 and moments[0] >= start and (moments[1:] > moments[:-1]).all()
    except TypeError, ValueError, IndexError:
        ordered = False
    if not ordered:
        raise XdaError(f"times must be a list that rises from the initial time, {start}, on.")
    return moments


def _errors(
    given: float | Mapping[str, float], known: Mapping[Hashable, Layout]
) -> dict[Any, float]:
    errors: dict[Any, float] = (
        dict(given) if isinstance(given, Mapping) else dict.fromkeys(known, given)
    )
    if not errors:
        raise XdaError("obs_error names no variable to observe.")
    for name, error in errors.items():
        if name not in known:
            raise XdaError(
                f"obs_error names an unknown variable {name!r}. {suggestion(name, known)}"
            )
        check_number(error, "obs_error", "a standard deviation")
    return errors


def _grid_points(layouts: Sequence[Layout], initial: xr.Dataset) -> Columns:
    """Those that have a value."""
    parts = []
    for layout in layouts:
        if layout.rows:
            raise XdaError(
                f"{layout.name!r} also varies along {listing(layout.rows)}. Give network a table "
                "of positions with a vertical column."
            )
        valid = np.isfinite(layout.arranged(initial.variables[layout.name]))
        for mask in layout.masks.values():
            valid = valid & layout.arranged(mask)
        position = layout.grid.geometries[0].positions(np.flatnonzero(valid))
        part = pd.DataFrame(dict(zip(layout.grid.space.axes, position, strict=True)))
        parts.append(part.assign(variable=str(layout.name)))
    return _columns(pd.concat(parts))


def _stations(network: Any, names: list[Any], initial: xr.Dataset) -> Columns:
    try:
        table = pd.DataFrame(network)
    except (TypeError, ValueError) as error:
        raise XdaError("network must be a count, or a table such as {'x': [0, 2, 4]}.") from error
    if "variable" not in table:
        table = pd.concat([table.assign(variable=name) for name in names])
    if unknown := set(table["variable"]) - set(names):
        raise XdaError(f"network observes {listing(unknown)}, for which obs_error has no value.")
    sites = _columns(table)
    if outside := np.isnan(_observe(initial.expand_dims("time"), sites)).sum():
        raise XdaError(
            f"The state has no value at {outside} of the network's positions. Move them."
        )
    return sites


def _columns(table: pd.DataFrame) -> Columns:
    return {str(key): table[key].to_numpy() for key in table}


def _draw(size: int, count: Any, times: int, random: np.random.Generator) -> Array:
    """(time, observation), into the sites."""
    if count is None:
        return np.tile(np.arange(size), (times, 1))
    check_count(count, "network")
    if count > size:
        raise XdaError(f"network asks for {count} points, but the state has only {size}.")
    return np.sort([random.choice(size, count, replace=False) for _ in range(times)])


def _run(model: Model, initial: xr.Dataset, moments: Array) -> xr.Dataset:
    start, names = scalar_time(initial["time"]), floating(initial)
    times = [start, *moments[int(moments[0] == start) :]]
    series = {
        name: np.empty((len(times), *initial[name].shape), initial[name].dtype) for name in names
    }
    state = initial.copy(deep=True)
    for index, time in enumerate(times):
        state = model(state, times[index - 1], time) if index else state
        for name in names:
            variable = state.variables[name]
            series[name][index] = variable.transpose(*initial.variables[name].dims).values
            if (np.isfinite(series[name][index]) != np.isfinite(series[name][0])).any():
                raise XdaError(f"The truth's {name!r} is not finite at {time}. Shorten the step.")
    fields = {
        name: (("time", *initial[name].dims), series[name], initial[name].attrs) for name in names
    }
    return initial.drop_vars("time").assign_coords(time=np.array(times)).assign(fields)


def _long_form(table: Columns) -> xr.Dataset:
    return xr.Dataset({key: ("obs", column) for key, column in table.items()})


def _observe(truth: xr.Dataset, sites: Columns) -> Floats:
    """(time, site). With the times as members, one H serves them all."""
    members = truth.drop_vars(["time", "member"], errors="ignore").rename_dims(time="member")
    table = _long_form({**sites, "value": np.zeros(len(sites["variable"]))})
    return predict(members, table, {}).values


def _with_errors(result: xr.DataTree, stage: str) -> xr.Dataset:
    """A stage, with the standard deviations that a method without members states."""
    estimate = result[stage].to_dataset()
    stated = (
        result["diagnostics"].to_dataset() if "diagnostics" in result.children else xr.Dataset()
    )
    kind = "error" if stage == "analysis" else "background_error"
    names = [name for name in estimate.data_vars if f"{name}_{kind}" in stated]
    return estimate.assign({f"{name}_error": stated[f"{name}_{kind}"].variable for name in names})


def _score(estimate: xr.Dataset, truth: xr.Dataset, burn_in: int) -> xr.Dataset:
    estimate = estimate.isel(time=slice(burn_in, None))
    if estimate["time"].dtype.kind == "f" and truth["time"].dtype.kind in "iuf":
        truth = _at_times_of(estimate, truth)
    estimate = estimate.isel(time=np.isin(estimate["time"], truth["time"]))
    if not estimate.sizes["time"]:
        raise XdaError("After burn_in, the result has no time in common with the truth.")
    member = Catalogue(estimate).member
    names = [name for name in floating(truth) if name in estimate]
    scores = []
    for name in names:
        mean, variance = _moments(estimate, name, member)
        squares = {"rmse": (mean - truth[name].sel(time=mean["time"])) ** 2, "spread": variance}
        within = [dim for dim in mean.dims if dim != "time"]
        scores.append(xr.Dataset({key: each.mean(within) ** 0.5 for key, each in squares.items()}))
    return xr.concat(scores, pd.Index(names, name="variable", dtype=object))


def _at_times_of(estimate: xr.Dataset, truth: xr.Dataset) -> xr.Dataset:
    """Times that differ only by rounding, as 0.3 and 3 × 0.1 do, take the estimate's labels."""
    ours, theirs = truth["time"].values.astype(float), estimate["time"].values
    if not len(theirs):
        return truth
    slack = 1e-10 * np.ptp(ours)
    index = pd.Index(theirs).get_indexer(pd.Index(ours), "nearest", tolerance=slack)
    return truth.assign_coords(time=np.where(index < 0, ours, theirs[index]))


def _moments(estimate: xr.Dataset, name: Hashable, member: Hashable | None) -> tuple[Any, Any]:
    field = estimate[name].reset_coords(drop=True)
    if member not in field.dims:
        stated = estimate.get(f"{name}_error")
        return field, field * np.nan if stated is None else stated.reset_coords(drop=True) ** 2
    if "weight" not in estimate.coords:
        return field.mean([member]), field.var([member], ddof=1)
    weighted = field.weighted(estimate["weight"].reset_coords(drop=True))
    return weighted.mean([member]), weighted.var([member])
