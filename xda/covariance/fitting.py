"""A length scale and error sizes from innovations, by predicting each from its neighbours.

The likelihood alone is misled where the model is wrong: a few mountain stations that agree with
each other drive it to tiny scales. The misfit of withheld observations alone is safe, but nearly
flat along a ridge of scales and sizes. So the misfit decides, and the likelihood has a small say.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xda.arrays import Booleans, Floats
from xda.covariance.correlations import Correlation
from xda.covariance.minimizing import minimize
from xda.kernels.dense import one_blas_thread

_RATIOS = np.geomspace(1e-2, 1e4, 73)  # of background to observation variance
_LIKELIHOOD_SHARE = 0.1
_GROSS = 6.0  # robust standard deviations
_HUBER = 3.0
_SHAPES = ("gaussian", "soar", "exponential")
_EVIDENCE = 2.0  # by which a rougher shape must beat a smoother one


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


def robust_size(values: Floats) -> float:
    """The standard deviation about zero, unmoved by up to a quarter of gross errors."""
    sizes = np.abs(values[values != 0])  # dry stations in a dry forecast say nothing of the size
    return float(np.quantile(sizes, 0.75) / 1.15) if sizes.size else 0.0


def is_gross(departure: Floats) -> Booleans:
    centred = departure - np.median(departure)
    return np.abs(centred) > _GROSS * robust_size(centred)


def robust_squares(misfit: Floats, size: float) -> Floats:
    """Huber's loss: squares up to a few times `size`, and only linear beyond."""
    inner = np.minimum(np.abs(misfit), _HUBER * size)
    return inner * (2 * np.abs(misfit) - inner)  # type: ignore[no-any-return]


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
    return next(each for each in reversed(fits) if each.cost <= least + _EVIDENCE)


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
        sizes = {name: _fit_sizes(each, correlation, scale) for name, each in variables.items()}
        return Fit(sum(each.cost for each in sizes.values()), correlation, scale, sizes)

    return at(minimize(lambda scale: at(scale).cost, starts, limits))


def _fit_sizes(variable: Variable, correlation: Correlation, scale: float) -> Sizes:
    """With A = t² (q B + R), try every ratio q. What was given decides t, or else the misfits."""
    own, ratio, cost = variable.neighbourhoods, np.ones(1), np.zeros(1)
    if variable.fits_background or variable.fits_noise:
        signal = np.mean(np.concatenate([each.background_error / each.obs_error for each in own]))
        ratio = _RATIOS / (signal**2 or 1.0)
        cost = 0.05 * np.log(_RATIOS) ** 2  # settles what few observations leave open
    if variable.fits_background != variable.fits_noise:
        cost += _excess(variable, ratio)
    parts = [_leave_one_out(each, correlation(each.separation(scale)), ratio) for each in own]
    misfit, variance, whitened, spectrum = (np.vstack(each) for each in zip(*parts, strict=True))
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
    """Where the given size is far too large, the fitted one must not outgrow the innovations."""
    own = variable.neighbourhoods
    sizes = [each.background_error if variable.fits_background else each.obs_error for each in own]
    variance = np.sum(np.concatenate(sizes) ** 2) * ratio ** (1 if variable.fits_background else -1)
    departure = np.concatenate([each.departure for each in own])
    excess = np.maximum(variance / (9 * np.sum(departure**2) or np.inf), 1)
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
