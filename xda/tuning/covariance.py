"""A length scale and error sizes from innovations, by predicting each from its neighbours.

The likelihood alone is misled where the model is wrong: a few mountain stations that agree with
each other drive it to tiny scales. The misfit of withheld observations alone is safe, but nearly
flat along a ridge of scales and sizes. So the misfit decides, and the likelihood has a small say.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Booleans, Floats
from xda.covariance.analytic import Covariance
from xda.covariance.correlations import Correlation
from xda.errors import warn
from xda.kernels.dense import one_blas_thread
from xda.kernels.distance import distances
from xda.methods.dual import DualMethod
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.tuning.sampling import (
    FEWEST,
    cell_size,
    extent,
    groups_of,
    is_gross,
    robust_size,
    robust_squares,
    samples,
    too_few,
)
from xda.tuning.trials import minimize

COVARIANCE_OPTIONS = ("correlation", "length_scale", "background_error", "obs_error")
_MOST_VARIANCE = 2.0  # of a fitted size, over the innovations'
_SIZE, _COUNT = 110, 15  # of the neighbourhoods

_RATIOS = np.geomspace(1e-2, 1e4, 73)  # of background to observation variance
_LIKELIHOOD_SHARE = 0.1
_SHAPES = ("gaussian", "soar", "exponential")
_MARGIN = 2.0  # by which a rougher shape must beat a smoother one


@dataclass(frozen=True)
class Neighbourhood:
    """Observations of one variable that may be paired."""

    distance: Floats  # (n, n)
    further: Floats  # (n, n): the r that other axes add, whose scales are given
    departure: Floats
    background_error: Floats
    obs_error: Floats
    thinning: float = 1.0  # misfits are pooled among neighbourhoods that were thinned alike

    def only(self, kept: Booleans) -> "Neighbourhood":
        vectors = self.departure[kept], self.background_error[kept], self.obs_error[kept]
        pairs = np.ix_(kept, kept)
        return Neighbourhood(self.distance[pairs], self.further[pairs], *vectors, self.thinning)

    def separation(self, scale: float) -> Floats:
        return np.sqrt((self.distance / scale) ** 2 + self.further**2)


@dataclass(frozen=True)
class Variable:
    neighbourhoods: Sequence[Neighbourhood]
    fits_background: bool
    fits_noise: bool


class Sizes(NamedTuple):
    cost: float  # in the units of a negative log-likelihood
    background_error: float  # factors on the neighbourhoods' own
    obs_error: float
    surprise: Floats  # each observation's misfit when withheld, against what is expected


class Fit(NamedTuple):
    cost: float
    correlation: Correlation
    length_scale: float
    sizes: Mapping[str, Sizes]


def static_covariance(
    plan: Plan, found: Observations, unknown: Collection[str], without_errors: Collection[str]
) -> dict[str, Any]:
    """Values for the unknown options. The plan is provisional, so its unknown sizes are one."""
    _warn_of_correlated_errors(plan, unknown)
    table, B, sized = plan.observations, analytic_part(plan), "background_error" in unknown
    placed = np.unique(table.variable[table.used])
    variables = {}
    for name in (plan.observations.names[code] for code in placed):
        own = _neighbourhoods(plan, found, name, max(_COUNT // len(placed), 6))
        if sum(np.count_nonzero(each.departure) for each in own) >= FEWEST:
            variables[name] = Variable(own, sized, name in without_errors)
        elif sized or name in without_errors:
            raise too_few(plan, unknown, f" of {name!r}")
    if not variables:
        raise too_few(plan, unknown, "")
    correlation = (
        None if B is None or "correlation" in unknown else Correlation(B.correlation, B.smoothness)
    )
    fit = fit_covariance(
        variables, correlation, _limits(plan, found, None if "length_scale" in unknown else B)
    )
    fit = fit._replace(
        sizes={
            name: _within(each, found.departure[found.rows_of(name)], sized, name in without_errors)
            for name, each in fit.sizes.items()
        }
    )
    background = {name: each.background_error for name, each in fit.sizes.items()}
    values = {
        "correlation": fit.correlation.shape,
        "length_scale": fit.length_scale,
        "background_error": _for_every_target(plan, background),
        "obs_error": _one_or_each(
            plan, {name: fit.sizes[name].obs_error for name in without_errors}
        ),
    }
    return {option: values[option] for option in COVARIANCE_OPTIONS if option in unknown}


def _within(sizes: Sizes, departure: Floats, fits_background: bool, fits_noise: bool) -> Sizes:
    """The innovations hold the background's error, so that cannot exceed them."""
    share = (
        min(float(np.sqrt(np.mean(departure**2))) / sizes.background_error, 1.0)
        if fits_background
        else 1.0
    )
    return sizes._replace(
        background_error=share * sizes.background_error,
        obs_error=sizes.obs_error * (share if fits_noise else 1),
    )


def _one_or_each(plan: Plan, sizes: dict[str, float]) -> float | dict[str, float]:
    return next(iter(sizes.values())) if len(plan.observations.names) == len(sizes) == 1 else sizes


def _for_every_target(plan: Plan, sizes: dict[str, float]) -> float | dict[str, float]:
    """A variable with no usable observation gets no increment from it, whatever its size."""
    if len(plan.targets) == len(sizes) == 1:
        return next(iter(sizes.values()))
    return dict.fromkeys((str(each.name) for each in plan.targets), 1.0) | sizes


def analytic_part(plan: Plan) -> Covariance | None:
    return plan.method._analytic if isinstance(plan.method, DualMethod) else None


def _neighbourhoods(plan: Plan, found: Observations, name: str, count: int) -> list[Neighbourhood]:
    period, random, B = (
        found.space.wrap,
        np.random.default_rng(plan.method.seed),
        analytic_part(plan),
    )
    neighbourhoods = []
    for rows, thinning in samples(
        found, groups_of(found, found.rows_of(name)), _SIZE, count, period, random, True
    ):
        own = found.take(rows)
        heights = (
            np.zeros((len(own), 0))
            if B is None
            else np.nan_to_num(B._heights(own)) / B._length(own.space)
        )
        further = distances(heights, heights, np.full(heights.shape[1], np.inf))
        sizes = own.departure, own.columns.get("background_error", np.ones(len(own))), own.error
        neighbourhoods.append(
            Neighbourhood(distances(own.points, own.points, period), further, *sizes, thinning)
        )
    return [each for each in neighbourhoods if len(each.departure) > 1]


def _warn_of_correlated_errors(plan: Plan, unknown: Collection[str]) -> None:
    if plan.method._obs_correlation is not None:
        warn(
            f"The estimate of {', '.join(unknown)} takes the observations' errors as independent, "
            "so it counts their correlated part as background error. Give these options instead."
        )


def _limits(plan: Plan, found: Observations, given: Covariance | None) -> tuple[float, float]:
    if given is not None:
        return given._length(found.space), given._length(found.space)
    # The fit sees what is indefinite among neighbours, but not among all observations at once.
    share = 4 if getattr(plan.method, "max_obs", None) else 10
    longest = min(extent(found.points), float(found.space.wrap.min()) / share)
    return min(
        max(cell_size(plan.observations, plan.operator) / 2, longest / 1e4), longest
    ), longest


def fit_covariance(
    variables: Mapping[str, Variable], correlation: Correlation | None, limits: tuple[float, float]
) -> Fit:
    """One length scale within the limits, one shape if none is given, and sizes by variable.

    A first fit, with the shape that assumes least, finds what the neighbours flatly contradict.
    """
    with one_blas_thread():
        starts = np.geomspace(*limits, 6)[1:-1]
        first = _fit_scale(variables, correlation or Correlation("exponential"), starts, limits)
        kept = {name: _trusted(each, first.sizes[name]) for name, each in variables.items()}
        if correlation is not None:
            return _fit_scale(kept, correlation, [first.length_scale], limits)
        fits, start = [], first.length_scale
        for shape in reversed(_SHAPES):
            fits.append(_fit_scale(kept, Correlation(shape), [start], limits))
            start = fits[-1].length_scale * (0.4 if shape == "exponential" else 1.4)
    least = min(each.cost for each in fits)
    return next(each for each in reversed(fits) if each.cost <= least + _MARGIN)


def _trusted(variable: Variable, sizes: Sizes) -> Variable:
    own = variable.neighbourhoods
    ends = np.cumsum([len(each.departure) for each in own])
    kept = np.split(~is_gross(sizes.surprise), ends[:-1])
    cleaned = [each.only(rows) for each, rows in zip(own, kept, strict=True) if rows.any()]
    return replace(variable, neighbourhoods=cleaned)


def _fit_scale(
    variables: Mapping[str, Variable],
    correlation: Correlation,
    starts: Iterable[float],
    limits: tuple[float, float],
) -> Fit:
    def at(scale: float) -> Fit:
        sizes = {name: fit_sizes(each, correlation, scale) for name, each in variables.items()}
        return Fit(sum(each.cost for each in sizes.values()), correlation, scale, sizes)

    return at(minimize(lambda scale: at(scale).cost, starts, limits))


def fit_sizes(variable: Variable, correlation: Correlation, scale: float) -> Sizes:
    """With A = t² (q B + R), try every ratio q. What was given decides t, or else the misfits."""
    own, ratio, cost = variable.neighbourhoods, np.ones(1), np.zeros(1)
    if variable.fits_background or variable.fits_noise:
        signal = np.mean(np.concatenate([each.background_error / each.obs_error for each in own]))
        ratio = _RATIOS / (signal**2 or 1.0)
        cost = 0.05 * np.log(_RATIOS) ** 2  # settles what few observations leave open

    parts = [_leave_one_out(each, correlation(each.separation(scale)), ratio) for each in own]
    misfit, variance, whitened, spectrum = (np.vstack(each) for each in zip(*parts, strict=True))
    if variable.fits_background and variable.fits_noise:
        cost = cost + _excess(variable, ratio * np.median(misfit**2 / variance, axis=0) / 0.455)
    elif variable.fits_background or variable.fits_noise:
        cost = cost + _excess(variable, ratio)
    thinning = np.concatenate([np.full(len(each.departure), each.thinning) for each in own])
    cost = cost + sum(_misfit_cost(misfit[thinning == each]) for each in np.unique(thinning))
    likelihood = len(misfit) * np.log(np.mean(whitened**2, axis=0) + 1e-300) + np.log(spectrum).sum(
        axis=0
    )
    cost += _LIKELIHOOD_SHARE * likelihood / 2
    # Long scales on a periodic grid make C indefinite, which only enough noise can hide.
    cost += 10 * len(misfit) * (spectrum.min(axis=0) < 0.7)
    best = int(cost.argmin())
    root, surprise = np.sqrt(ratio[best]), misfit[:, best] / np.sqrt(variance[:, best])
    noise = 1 / root if variable.fits_noise else 1.0
    if variable.fits_background and variable.fits_noise:
        noise = np.sqrt(robust_squares(surprise, robust_size(surprise)).mean())
    return Sizes(cost[best], noise * root, noise, surprise)


def _excess(variable: Variable, ratio: Floats) -> Floats:
    """A fitted size must not outgrow the innovations, as it would beside a given one too large."""
    own = variable.neighbourhoods
    sizes = [each.background_error if variable.fits_background else each.obs_error for each in own]
    variance = np.sum(np.concatenate(sizes) ** 2) * ratio ** (1 if variable.fits_background else -1)
    departure = np.concatenate([each.departure for each in own])
    excess = np.maximum(variance / (_MOST_VARIANCE * np.sum(departure**2) or np.inf), 1)
    return 10 * len(departure) * np.log(excess)  # type: ignore[no-any-return]


def _misfit_cost(misfit: Floats) -> Floats:
    size = robust_size(misfit[:, np.abs(misfit).mean(axis=0).argmin()])
    return len(misfit) / 2 * np.log(robust_squares(misfit, size).mean(axis=0) + 1e-300)  # type: ignore[no-any-return]


def _leave_one_out(each: Neighbourhood, correlation: Floats, ratio: Floats) -> list[Floats]:
    """Each (n, ratio): the misfits of withheld observations and their expected variances, then
    the innovations whitened by A and the eigenvalues of A, whose sums make the likelihood.

    The misfit is (A⁻¹ d)ᵢ / A⁻¹ᵢᵢ (Dubrule 1983); one eigendecomposition serves every ratio.
    """
    sigma, error = each.background_error, each.obs_error
    values, V = np.linalg.eigh((sigma / error)[:, None] * correlation * (sigma / error))
    spectrum = np.maximum(1 + values[:, None] * ratio, 0.1)
    z = (V.T @ (each.departure / error))[:, None]
    precision = V**2 @ (1 / spectrum)
    misfit = V @ (z / spectrum) / precision * error[:, None]
    return [misfit, error[:, None] ** 2 / precision, z / np.sqrt(spectrum), spectrum]
