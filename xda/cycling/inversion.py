"""`xda.invert`: from labelled arguments to a solver's arrays, and back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.covariance.inflation import NO_INFLATION, Inflation
from xda.covariance.observation_errors import ObservationErrors
from xda.cycling.forward import Forward, checks_for, read_table
from xda.errors import XdaError, listing, warn
from xda.io.collect import Source
from xda.kernels.members import centred, moments
from xda.methods.base import Method, build
from xda.methods.inverse import (
    InverseMethod,
    InverseProblem,
    LocalInverse,
    LocalUpdate,
    Posterior,
    succeeded,
)
from xda.methods.letkf import LETKF
from xda.observations.operators import Operator
from xda.observations.screening import Screening
from xda.observations.table import Observations
from xda.options import checked_limits, is_auto
from xda.pipeline import results
from xda.pipeline.analysis import predict, read
from xda.pipeline.plan import check_names, make_plan
from xda.pipeline.results import COLUMNS, analysed, observation_table
from xda.progress import working
from xda.solvers.gauss_newton import History
from xda.state.copies import labels_along
from xda.state.space import StateSpace, recognise
from xda.state.vector import StateVector
from xda.tuning.estimation import estimate
from xda.tuning.inflation import Excess, adaptive_inflation, network_excess

_POOR_FIT = 5.0  # RMS residual of the mean, in errors
_MOST_PLACES = 256  # for a parameter
_NOT_FOR_INVERT = ("operators", "lapse_rate", "times", "window", "model_error")


def invert(
    forward: Callable[[Any], xr.DataArray],
    prior: xr.Dataset | xr.DataArray,
    obs: Source,
    method: str | Method = "esmda",
    **options: Any,
) -> xr.DataTree:
    """Estimate parameters, an initial state or a field from observations of a model's output.

    Parameters
    ----------
    forward : callable
        From an ensemble like `prior` to a DataArray (member, obs): the prediction of each
        observation. A member for which it gives NaN, or raises, is set aside.
    prior : xarray.Dataset or xarray.DataArray
        An ensemble. Every floating-point variable with members is estimated.
    obs : path, pandas.DataFrame, xarray.Dataset or list
        Observations. The columns `value` and `error` are enough; localization needs positions.
    method : str or Method
        "es", "esmda", "ies" or "particle_flow".
    **options
        The method's options.

    Returns
    -------
    xarray.DataTree
        `analysis` (the posterior ensemble), `observations`, and `diagnostics` (`cost` and
        `gradient_norm` by iteration, `converged`, and `failed` for each member of the prior).

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> prior = xr.Dataset({"a": ("member", [-1.0, 0, 1])})
    >>> obs = pd.DataFrame({"value": [2.0], "error": [1.0]})
    >>> result = xda.invert(lambda ds: 2 * ds["a"], prior, obs, "ies")
    >>> float(result["analysis"]["a"].mean().round(3))
    0.8
    """
    built = build(method, options, "invert")
    built = built._with(bounds=built.bounds)  # so that natural bounds have to be asked for
    if not callable(forward) or not isinstance(prior, xr.Dataset | xr.DataArray):
        raise XdaError(
            "invert takes a function and then a Dataset or DataArray with members; got "
            f"{type(forward).__name__} and {type(prior).__name__}."
        )
    name = None if isinstance(prior, xr.Dataset) else "value" if prior.name is None else prior.name
    dataset = prior if isinstance(prior, xr.Dataset) else prior.to_dataset(name=name)
    function = forward if name is None else lambda ensemble: forward(ensemble[name])
    with working("Inverting"):
        return _Inversion(function, dataset, obs, built).result()


def invert_operator(dataset: xr.Dataset, obs: Source, method: Method) -> xr.DataTree:
    """One analysis as an inversion whose forward model is H. It takes all times together."""
    operators = method.operators or {}
    if not all(callable(each) or isinstance(each, Operator) for each in operators.values()):
        raise XdaError(f"{method.name} applies H many times, so operators must be functions.")
    table = read(obs, recognise(dataset), method)
    forward = partial(
        predict, source=table.as_dataset(), operators=operators, lapse_rate=method.lapse_rate
    )
    forward(dataset)  # a mistake in H shows here as it is, not as members that fail
    return _Inversion(
        forward, dataset, table, method._with(operators=None, lapse_rate=None)
    ).result()


class _Inversion:
    """Building one finds the mistakes that show before the forward model runs."""

    def __init__(
        self,
        function: Callable[[xr.Dataset], Any],
        prior: xr.Dataset,
        obs: Source | Observations,
        method: Method,
    ) -> None:
        assert isinstance(method, InverseMethod)
        for option in (each for each in _NOT_FOR_INVERT if each in method._chosen()):
            raise XdaError(f"{option} does not apply to invert. Leave it to forward, or the prior.")
        space = recognise(prior.compute(), strict=False)
        self.method, self.estimated = method._bounded(space, space.estimated(method.variables))
        self.vector = _vector(space, self.method)
        self.background, self.is_local = self.vector.background, method._localization._is_local
        self.x = self.vector.vectors(self.background.dataset)
        if not centred(self.x.T).any():
            raise XdaError("The prior's members are all the same. Give them some spread.")
        if self.is_local:
            self._check_localization()
        self.table = read_table(obs, self.background, method, self.is_local)
        check_names(method, self.background, self.table.names)
        method._localization._check_observed(self.table.names)
        assert self.table.source is not None
        self.forward = Forward(function, self.vector.member, self.table.source)

    def _check_localization(self) -> None:
        if unknown := [name for name in self.method._unknowns() if name != "radius"]:
            raise XdaError(
                "invert does not know what forward reads, so it cannot estimate "
                f"{listing(unknown)}. Give it."
            )
        if not set(self.vector.names) & self.background.layouts.keys():
            raise XdaError(
                "radius needs a variable with a position. Name the prior's coordinates with "
                "ds.xda.assign_roles, or leave radius out."
            )
        if not is_auto(self.method._localization.radius):
            self.method._localization._reach(self.background.space)

    def _labelled(
        self, X: Floats, members: Integers, applied: Inflation = NO_INFLATION
    ) -> xr.Dataset:
        """What is not estimated follows a rotation that was `applied` to X."""
        state = self.vector.result(self.vector.bound(X.T), members=members)
        return applied.mixed(self.background, state, self.vector.left_out)

    def result(self) -> xr.DataTree:
        X, members, verdicts, used = self._inflated_prior()
        local = self._local_update(used) if self.is_local and len(used) else None
        R = ObservationErrors.of(None if local else self.method.obs_correlation, used)

        def residuals(X: Floats, members: Integers, applied: Inflation = NO_INFLATION) -> Floats:
            predicted = self.forward(self._labelled(X, members, applied))
            return R.whiten(predicted[used.row] - used.value[:, None])

        posterior = Posterior(X, R.whiten(used.predicted - used.value[:, None]), members, History())
        if len(used):
            # A spawn key keeps the perturbations apart from a prior drawn with the same seed.
            random = np.random.default_rng(np.random.SeedSequence(self.method.seed, spawn_key=(7,)))
            posterior = self.method._solve(
                InverseProblem(X, posterior.R, residuals, members, random, local)
            )
        if (inflation := self.method._inflation if len(used) else NO_INFLATION).relaxes:
            relaxed = inflation.relaxed(X.T[np.isin(members, posterior.members)], posterior.X.T).T
            left = residuals(relaxed, posterior.members, inflation)
            posterior = replace(posterior, X=relaxed, R=left)
        self._advise(posterior)
        predicted = np.full((len(self.table), len(posterior.members)), np.nan)
        predicted[used.row] = used.value[:, None] + R.colour(posterior.R)
        state = self._labelled(posterior.X, posterior.members, inflation)
        return self._tree(state, posterior, verdicts, predicted)

    def _inflated_prior(self) -> tuple[Floats, Integers, Observations, Observations]:
        """X of the members that work, which those are, all observations, and those to use."""
        inflation = self.method._inflation
        if inflation.is_estimated:
            *_, used = self._screened(self.x)
            sizes = used.departure, used.error, used.predicted.std(axis=1, ddof=1)
            factor = (
                adaptive_inflation(*sizes)
                if inflation.is_adaptive
                else network_excess(*sizes, Excess()).factor
            )
            self.estimated["inflation"], inflation = factor, replace(inflation, factor=factor)
        is_idle = not inflation.widens and inflation.additive is None
        return self._screened(self.x if is_idle else inflation.widened_members(self.vector, self.x))

    def _screened(self, x: Floats) -> tuple[Floats, Integers, Observations, Observations]:
        members, X = np.arange(len(x)), np.ascontiguousarray(x.T)
        Y = self.forward(self._labelled(X, members))
        # Where no member has a value, the observation is at fault.
        alive = succeeded(Y[self.table.used & np.isfinite(Y).any(axis=1)])
        alive &= np.isfinite(Y).any() or not len(Y)
        if alive.sum() < 2:
            raise XdaError(
                f"forward failed for {(~alive).sum()} of the prior's {len(alive)} members"
                f"{self._cause()}. Mend it, or the prior."
            ) from self.forward.error
        variables = self.background.dataset.variables
        attributes = {
            name: variables[name].attrs
            for name in self.table.names
            if name in self.background.layouts
        }
        # It gets no transforms, since those are of the parameters.
        screening = Screening(checks_for(self.method), {}, attributes)
        return X[:, alive], members[alive], *screening(self.table.assign(predicted=Y[:, alive]))

    def _cause(self) -> str:
        error = self.forward.error
        return ", giving NaN or infinity" if error is None else f", first with {error!r:.200}"

    def _local_update(self, used: Observations) -> LocalUpdate:
        assert isinstance(self.method, LocalInverse)
        if is_auto(self.method.radius):
            self.estimated["radius"] = self._radius(used)
        return LocalUpdate(self.method._with(**self.estimated), self.vector, used, _MOST_PLACES)

    def _radius(self, used: Observations) -> Any:
        """The LETKF's, for observations at these places that all see the same members."""
        background, source = self.background, used.as_dataset()
        same: dict[str, Any] = {"variable": "predicted", "value": 0.0, "error": 1.0}
        if background.times is not None and background.times.size > 1:  # all are one analysis
            same["time"] = background.dataset.variables[background.times.name].values.flat[0]
        source = source[
            [name for name in ("lat", "lon", "x", "y", "z", "height") if name in source]
        ]
        source = source.assign(
            {key: ("obs", np.full(len(used), each)) for key, each in same.items()}
        )
        operators = {
            "predicted": np.linspace(-1, 1, background.members)[:, None].repeat(len(used), axis=1)
        }
        names = [str(name) for name in self.vector.names]
        letkf = LETKF(
            taper=self.method._localization.taper,
            variables=names,
            operators=operators,
            times="joint",
            vertical_radius=None,
            time_radius=None,
            influence=None,
        )
        return estimate(make_plan(background, read(source, background, letkf), letkf))["radius"]

    def _advise(self, posterior: Posterior) -> None:
        failed = np.setdiff1d(np.arange(self.background.members), posterior.members)
        if failed.size:
            warn(
                f"forward failed for {failed.size} of {self.background.members} members"
                f"{self._cause()}. They are set aside: the positions {listing(failed)}, marked in "
                "diagnostics['failed']. If they have something in common, the rest are biased."
            )
        posterior.history.check(self.method.name)
        if not len(posterior.R):
            warn("No observation can be used, so the result is the prior.")
        elif (misfit := np.sqrt(np.mean(posterior.R.mean(axis=1) ** 2))) > _POOR_FIT:
            warn(
                f"The result misses the observations by {misfit:.3g} times their error. Check "
                "their order, units and errors, and that the prior is wide enough. A nonlinear "
                'model may need more steps or method="ies"; a large one, more members or a radius.'
            )

    def _diagnostics(self, posterior: Posterior) -> xr.Dataset:
        history, member, prior = posterior.history, self.vector.member, self.background.dataset
        failed = ~np.isin(np.arange(self.background.members), posterior.members)
        meanings = {
            "cost": ("iteration", history.cost, "mean of the members' costs"),
            "gradient_norm": ("iteration", history.gradient_norm, "in posterior spreads"),
            "converged": ((), history.converged, "whether the iterations reached their end"),
            "failed": (member, failed, "whether the prior's member was set aside"),
        }
        return xr.Dataset(
            {name: (*each[:2], {"long_name": each[2]}) for name, each in meanings.items()},
            labels_along(prior, member),
        )

    def _tree(
        self, state: xr.Dataset, posterior: Posterior, verdicts: Observations, predicted: Floats
    ) -> xr.DataTree:
        mean, spread = moments(predicted)
        fit = verdicts.assign(analysis=mean, analysis_spread=spread)
        groups = {
            "analysis": analysed(state, self.vector.names, self.estimated),
            "observations": observation_table(self.table, {name: fit[name] for name in COLUMNS}),
            "diagnostics": self._diagnostics(posterior),
        }
        return results.tree(self.method._with(**self.estimated), self.estimated, groups)


def _vector(background: StateSpace, method: Method) -> StateVector:
    if background.member is None or background.members < 2:
        raise XdaError(
            f"{method.name} needs an ensemble of at least two members, but the dimensions are "
            f"{dict(background.dataset.sizes)}. Call the members' dimension 'member', or name "
            "it with ds.xda.assign_roles(member=...)."
        )
    names = background.estimated(method.variables)
    for option, given in (("bounds", method.bounds), ("transforms", method.transforms)):
        background.estimated(list(given or ()), option)  # which checks them
    if not names:
        raise XdaError(
            f"Nothing is left to estimate among {listing(background.dataset.data_vars)}. Give a "
            f"floating-point variable the dimension {background.member!r}."
        )
    limits = checked_limits(method.bounds or {}, "bounds")
    bounds = {name: each for name, each in limits.items() if name in names}
    vector = StateVector(background.analysed_as(method.transforms, bounds), names)
    vector.check_whole()
    return vector
