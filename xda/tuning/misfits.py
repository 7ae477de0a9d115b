"""How well a model of the innovations predicts each of them from its neighbours.

The likelihood alone is misled where the model is wrong: a few mountain stations that agree with
each other drive it to tiny scales. The misfit of withheld observations alone is safe, but nearly
flat along a ridge of scales and sizes. So the misfit decides, and the likelihood has a small say.

A   H B Hᵀ + R within a neighbourhood, as t² (q B + R): t sets the size, and q is the ratio
F   (observation, term) terms whose coefficients β all neighbourhoods share
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.covariance.analytic import Covariance
from xda.kernels.distance import distances
from xda.observations.intermittence import is_intermittent
from xda.observations.table import Observations
from xda.tuning.sampling import robust_size, robust_squares

_MOST_VARIANCE = 2.0  # of a fitted size, over the innovations'
_RATIOS = np.geomspace(1e-2, 1e4, 73)  # of background to observation variance
_LIKELIHOOD_SHARE = 0.1


@dataclass(frozen=True)
class Model:
    """The correlation, and by variable the columns that are its terms."""

    B: Covariance
    axes: Mapping[str, float] = field(default_factory=dict)  # further ones: a column, and its scale
    terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def having(self, **options: Any) -> Model:
        return replace(self, B=replace(self.B, **options))

    def correlations(self, table: Observations) -> Floats:
        length = self.B._length(table.space)
        further = (table[key] * (length / scale) for key, scale in self.axes.items())
        heights = np.column_stack([self.B._heights(table), *further])
        points, period = self.B._points(table.assign(heights=heights))
        return self.B._correlate(distances(points, points, period), table.space)


@dataclass(frozen=True)
class Variable:
    """Its neighbourhoods, each a table of observations that may be paired."""

    neighbourhoods: Sequence[Observations]
    fits_background: bool
    fits_noise: bool
    # From the scale of the analysis to the values that it can give, where misfits are judged there.
    in_units: Callable[[Floats], Floats] | None = None

    def column(self, name: str) -> Floats:
        return np.concatenate([each[name] for each in self.neighbourhoods])

    @cached_property
    def departure(self) -> Floats:
        return np.concatenate([each.departure for each in self.neighbourhoods])

    @cached_property
    def is_intermittent(self) -> bool:
        return is_intermittent(self.column("value"))

    def size_of(self, misfit: Floats) -> float:
        """Beyond a few times this, a misfit counts only linearly."""
        if not self.is_intermittent:
            return robust_size(misfit)
        squares = misfit**2
        return float(np.sqrt(np.minimum(squares, np.quantile(squares, 0.995)).mean()))

    def only(self, kept: Booleans) -> Variable:
        ends = np.cumsum([len(each) for each in self.neighbourhoods])
        own = zip(self.neighbourhoods, np.split(kept, ends[:-1]), strict=True)
        return replace(self, neighbourhoods=[each.where(rows) for each, rows in own if rows.any()])


class Sizes(NamedTuple):
    cost: float  # in the units of a negative log-likelihood
    background_error: float  # factors on the neighbourhoods' own
    obs_error: float
    rows: Integers
    misfit: Floats  # of each of those rows when it is withheld
    surprise: Floats  # the same against what is expected
    left: float  # the RMS of the innovations, less the terms
    coefficients: Mapping[str, tuple[float, float]]  # by term: β, and its standard error


class Fit(NamedTuple):
    cost: float
    model: Model
    sizes: Mapping[str, Sizes]


def fit(variables: Mapping[str, Variable], model: Model) -> Fit:
    sizes = {
        name: _fit_sizes(each, model, model.terms.get(name, ())) for name, each in variables.items()
    }
    return Fit(sum(each.cost for each in sizes.values()), model, sizes)


def gain(variables: Mapping[str, Variable], simpler: Fit, other: Fit) -> float:
    """How much better the other predicts withheld observations, in standard errors of that."""
    differences = []
    for name, variable in variables.items():
        first, second = simpler.sizes[name], other.sizes[name]
        _, ours, theirs = np.intersect1d(first.rows, second.rows, return_indices=True)
        size = variable.size_of(first.misfit) or 1.0
        before, after = first.misfit[ours] / size, second.misfit[theirs] / size
        differences.append(robust_squares(before, 1.0) - robust_squares(after, 1.0))
    difference = np.concatenate(differences)
    return float(difference.mean() * np.sqrt(len(difference)) / (difference.std() or np.inf))


def _fit_sizes(variable: Variable, model: Model, terms: Sequence[str]) -> Sizes:
    """Try every ratio q. What was given decides t, or else the misfits."""
    ratio, cost = np.ones(1), np.zeros(1)
    if variable.fits_background or variable.fits_noise:
        signal = np.mean(variable.column("background_error") / variable.column("error"))
        ratio = _RATIOS / (signal**2 or 1.0)
        cost = 0.05 * np.log(_RATIOS) ** 2  # settles what few observations leave open

    spectra = [_Spectrum.of(each, model, terms, ratio) for each in variable.neighbourhoods]
    beta, doubt = _coefficients(spectra)
    parts = [each.left_out(beta, doubt) for each in spectra]
    misfit, variance, whitened, spectrum = (np.vstack(each) for each in zip(*parts, strict=True))
    left = variable.departure[:, None] - np.vstack([each.F for each in spectra]) @ beta.T
    if variable.fits_background and variable.fits_noise:
        cost = cost + _excess(variable, left, ratio * _noise(variable, misfit**2 / variance))
    elif variable.fits_background or variable.fits_noise:
        cost = cost + _excess(variable, left, ratio)
    judged, thinning = _judged(variable, misfit), variable.column("thinning")
    # Misfits are pooled among neighbourhoods that were thinned alike.
    cost = cost + sum(_misfit_cost(variable, judged[thinning == e]) for e in np.unique(thinning))
    mean_square = np.mean(whitened**2, axis=0) + 1e-300
    cost += _LIKELIHOOD_SHARE * (len(misfit) * np.log(mean_square) + np.log(spectrum).sum(0)) / 2
    # Long scales on a periodic grid make C indefinite, which only enough noise can hide.
    cost += 10 * len(misfit) * (spectrum.min(axis=0) < 0.7)

    best, rows = int(cost.argmin()), variable.column("row").astype(np.int64)
    root, surprise = np.sqrt(ratio[best]), misfit[:, best] / np.sqrt(variance[:, best])
    noise = 1 / root if variable.fits_noise else 1.0
    if variable.fits_background and variable.fits_noise:
        noise = np.sqrt(robust_squares(surprise, variable.size_of(surprise)).mean())
    # Neighbourhoods may overlap, and a row that is in two tells no more for that.
    errors = np.sqrt(doubt[best].diagonal() * mean_square[best] * len(rows) / len(np.unique(rows)))
    coefficients = dict(zip(terms, zip(beta[best], errors, strict=True), strict=True))
    size = float(np.sqrt(np.mean(left[:, best] ** 2)))
    return Sizes(
        cost[best], noise * root, noise, rows, judged[:, best], surprise, size, coefficients
    )


def _noise(variable: Variable, squares: Floats) -> Floats:
    """t², from the squared surprises."""
    if variable.is_intermittent:  # the median would be that of the dry stations
        return np.mean(squares, axis=0)
    return np.median(squares, axis=0) / 0.455


def _judged(variable: Variable, misfit: Floats) -> Floats:
    if variable.in_units is None:
        return misfit
    value = variable.column("value")[:, None]
    return variable.in_units(value) - variable.in_units(value - misfit)


def _excess(variable: Variable, left: Floats, ratio: Floats) -> Floats:
    """A fitted size must not outgrow the innovations, as it would beside a given one too large."""
    sizes = variable.column("background_error" if variable.fits_background else "error")
    variance = np.sum(sizes**2) * ratio ** (1 if variable.fits_background else -1)
    most = _MOST_VARIANCE * np.sum(left**2, axis=0)
    excess = np.maximum(variance / np.where(most > 0, most, np.inf), 1)
    return 10 * len(left) * np.log(excess)


def _misfit_cost(variable: Variable, misfit: Floats) -> Floats:
    size = variable.size_of(misfit[:, np.abs(misfit).mean(axis=0).argmin()])
    return len(misfit) / 2 * np.log(robust_squares(misfit, size).mean(axis=0) + 1e-300)


class _Spectrum(NamedTuple):
    """A neighbourhood in the eigenvectors V of R^(−1/2) B R^(−1/2), which serve every ratio."""

    V: Floats
    values: Floats  # (n, ratio), of A
    z: Floats  # the innovations, and
    G: Floats  # the terms, on V
    F: Floats
    error: Floats

    @classmethod
    def of(
        cls, table: Observations, model: Model, terms: Sequence[str], ratio: Floats
    ) -> _Spectrum:
        signal, error = table["background_error"] / table.error, table.error[:, None]
        values, V = np.linalg.eigh(signal[:, None] * model.correlations(table) * signal)
        F = np.reshape([table[each] for each in terms], (len(terms), len(table))).T
        spectrum = np.maximum(1 + values[:, None] * ratio, 0.1)
        return cls(
            V, spectrum, V.T @ (table.departure[:, None] / error), V.T @ (F / error), F, error
        )

    def left_out(self, beta: Floats, doubt: Floats) -> list[Floats]:
        """Each (n, ratio): the misfits of withheld observations and their expected variances, then
        the innovations whitened by A and the eigenvalues of A, whose sums make the likelihood.

        The misfit is (P d)ᵢ / Pᵢᵢ, with P = A⁻¹ − A⁻¹ F (Fᵀ A⁻¹ F)⁻¹ Fᵀ A⁻¹ (Dubrule 1983).
        """
        z, precision = self.z - self.G @ beta.T, self.V**2 @ (1 / self.values)
        if self.G.size:
            W = self.V @ (self.G / self.values.T[:, :, None])  # (ratio, n, term)
            precision = np.maximum(precision - np.sum(W @ doubt * W, axis=2).T, 1e-6 * precision)
        misfit = self.V @ (z / self.values) / precision * self.error
        return [misfit, self.error**2 / precision, z / np.sqrt(self.values), self.values]


def _coefficients(spectra: Sequence[_Spectrum]) -> tuple[Floats, Floats]:
    """β (ratio, term) by generalized least squares, and its covariance over t²."""
    weighted = [(each, each.G.T / each.values.T[:, None]) for each in spectra]
    precision = sum((own @ each.G for each, own in weighted), np.zeros(()))
    evidence = sum((own @ each.z for each, own in weighted), np.zeros(()))
    # Terms may repeat each other, as a background that is linear in the terrain does.
    ridge = (1e-9 * precision.diagonal(axis1=1, axis2=2) + 1e-300)[:, :, None]
    doubt = np.linalg.inv(precision + ridge * np.eye(precision.shape[1]))
    return (doubt @ evidence)[..., 0], doubt
