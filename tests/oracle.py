"""The textbook version of every method: slow, plain NumPy that shares no code with xda.

`analyze`, `assimilate` and `observe` take a Dataset and a long table. Dimensions are known by
name alone: `member`; `lat` and `lon`, or `x` and perhaps `y`; `pressure`, `height` or `depth`.
Lengths are bare numbers, kilometres on Earth. Everything is computed and returned in float64.

Symbols: X background members, A their anomalies, Y anomalies at the observations, d innovations,
N members, W weights such that the analysis is X + A W. Members run along the last axis.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

EARTH_RADIUS = 6371.0
VERTICALS = ("pressure", "height", "depth")
RADII_PER_SIGMA = 2 * np.sqrt(10 / 3)


# Distances, between (n, axes) and (m, axes) positions


def chord(first, second):
    """Straight-line kilometres between (lat, lon) positions, by the haversine."""
    first, second = np.radians(first)[:, None], np.radians(second)[None]
    squares = np.sin((first - second) / 2) ** 2
    haversine = squares[..., 0] + np.cos(first[..., 0]) * np.cos(second[..., 0]) * squares[..., 1]
    return 2 * EARTH_RADIUS * np.sqrt(haversine)


def euclidean(first, second, periods=None):
    """Distance in the plane; with a period for each axis, the shortest way round."""
    gaps = np.abs(np.asarray(first, float)[:, None] - np.asarray(second, float)[None])
    if periods is not None:
        gaps = np.minimum(gaps % periods, periods - gaps % periods)
    return np.sqrt((gaps**2).sum(-1))


def nearest(distances, count):
    """Indices of the `count` nearest (all for None), ties going to the earlier."""
    return np.argsort(distances, kind="stable")[:count]


# Tapers and correlations


def gaspari_cohn(r):
    """Gaspari and Cohn (1999), equation 4.10; zero from r = 2 on."""
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    s = np.clip(r, 1, 2)
    outer = (2 - s) ** 4 * (2 * s**2 + 4 * s - 1) / (24 * s)  # factored: no cancellation near 2
    return np.where(r <= 1, inner, outer)


def matern(r, smoothness):
    s = np.where(r > 0, r, 1)
    value = 2 ** (1 - smoothness) / special.gamma(smoothness) * s**smoothness
    return np.where(r > 0, value * special.kv(smoothness, s), 1)


TAPERS = {
    "gaspari_cohn": lambda share: gaspari_cohn(2 * share),
    "gaussian": lambda share: np.exp(-((RADII_PER_SIGMA * share) ** 2) / 2),
    "boxcar": np.ones_like,
}

CORRELATIONS = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "exponential": lambda r: np.exp(-r),
    "soar": lambda r: (1 + r) * np.exp(-r),
    "toar": lambda r: (1 + r + r**2 / 3) * np.exp(-r),
    "gaspari_cohn": gaspari_cohn,
}


def taper_weights(distances, radius, taper="gaspari_cohn"):
    if radius is None:
        return np.ones_like(distances)
    weights, inside = np.zeros_like(distances), distances < radius
    weights[inside] = (taper if callable(taper) else TAPERS[taper])(distances[inside] / radius)
    return weights


def correlate(r, correlation="gaussian", smoothness=1.5):
    if correlation == "matern":
        return matern(r, smoothness)
    return (correlation if callable(correlation) else CORRELATIONS[correlation])(r)


# The grid and H


@dataclass
class Grid:
    """The horizontal grid of a Dataset, its columns in row-major order."""

    dataset: xr.Dataset
    periodic: bool = False

    def __post_init__(self):
        self.axes = [name for name in ("lat", "lon", "y", "x") if name in self.dataset.dims]
        self.nodes = [self.dataset[name].to_numpy().astype(float) for name in self.axes]
        self.spans = np.array([np.ptp(nodes) / (1 - 1 / len(nodes)) for nodes in self.nodes])
        self.columns = np.array(list(itertools.product(*self.nodes)))

    def distance(self, first, second):
        if "lat" in self.axes:
            return chord(first, second)
        return euclidean(first, second, self.spans if self.periodic else None)

    def distances_by_column(self, sites):
        for start in range(0, len(self.columns), 128):
            yield from self.distance(self.columns[start : start + 128], sites)

    def sites(self, table):
        return np.column_stack([table[name] for name in self.axes]).astype(float)

    def unfold(self, field):
        """The field as (columns, rows, members)."""
        members = field.sizes.get("member", 1)
        return self._ordered(field).to_numpy().astype(float).reshape(len(self.columns), -1, members)

    def fold(self, values, like):
        ordered = self._ordered(like)
        return ordered.copy(data=values.reshape(ordered.shape)).transpose(*like.dims)

    def map(self, values):
        shape = [len(nodes) for nodes in self.nodes]
        coordinates = {name: self.dataset[name] for name in self.axes}
        return xr.DataArray(np.reshape(values, shape), coordinates, self.axes)

    def bracket(self, name, position):
        nodes = self.dataset[name].to_numpy().astype(float)
        if name == "pressure":
            return bracket(np.log(nodes), np.log(position))
        if name == "lon":
            closed = np.isclose(self.spans[1], 360)
            return bracket(nodes, nodes.min() + (position - nodes.min()) % 360, closed * 360)
        if self.periodic and name in self.axes:
            period = self.spans[self.axes.index(name)]
            return bracket(nodes, nodes.min() + (position - nodes.min()) % period, period)
        return bracket(nodes, position)

    def _ordered(self, field):
        return field.transpose(*self.axes, ..., "member", missing_dims="ignore")


def bracket(nodes, position, period=0):
    """(indices, weights) of the nodes either side of each position; no weight when outside."""
    order = np.argsort(nodes)
    line = nodes[order]
    if period:
        order, line = np.append(order, order[0]), np.append(line, line[0] + period)
    inside = (line[0] <= position) & (position <= line[-1])
    right = np.clip(np.searchsorted(line, position), 1, len(line) - 1)
    share = (position - line[right - 1]) / (line[right] - line[right - 1])
    return [(order[right - 1], inside * (1 - share)), (order[right], inside * share)]


def interpolate(grid, field, table):
    """The field at each row as (rows, members), renormalized over corners valid in all members."""
    names = [name for name in (*grid.axes, *VERTICALS) if name in field.dims]
    values = field.transpose(*names, ...).to_numpy().astype(float)
    total, total_weight = 0, 0
    for corner in itertools.product(
        *map(grid.bracket, names, table[names].to_numpy(float).T, strict=True)
    ):
        indices, weights = zip(*corner, strict=True)
        members = values[indices].reshape(len(table), field.sizes.get("member", 1))
        weight = (np.prod(weights, axis=0) * np.isfinite(members).all(-1))[:, None]
        total, total_weight = total + weight * np.nan_to_num(members), total_weight + weight
    return total / np.where(total_weight > 0, total_weight, np.nan)


def observe(background, table, periodic=False):
    """H(x) as (rows, members), NaN where there is none."""
    grid = Grid(background, periodic)
    result = np.full((len(table), background.sizes.get("member", 1)), np.nan)
    for name in table["variable"].unique():
        rows = (table["variable"] == name).to_numpy()
        result[rows] = interpolate(grid, background[name], table[rows])
    return result


def usable(table, expected):
    return np.isfinite(table["value"].to_numpy()) & np.isfinite(expected).all(-1)


# Methods for one field: each returns the analysis and the diagnostics on the grid


def innovations(grid, field, table):
    """The usable rows, and their innovations as (rows, members)."""
    expected = interpolate(grid, field, table)
    used = usable(table, expected)
    return table[used], (table["value"].to_numpy()[:, None] - expected)[used]


def correct(grid, field, table, radius, weigh):
    """One pass: add the weighted mean of the innovations within the radius."""
    table, d = innovations(grid, field, table)
    X = grid.unfold(field)
    for column, distances in enumerate(grid.distances_by_column(grid.sites(table))):
        inside = distances < radius
        if inside.any():
            weights = weigh(distances[inside])
            X[column] += weights @ d[inside] / weights.sum()
    return grid.fold(X, field)


def cressman(grid, field, table, radius):
    for R in np.atleast_1d(radius).astype(float):
        field = correct(grid, field, table, R, lambda r, R=R: (R**2 - r**2) / (R**2 + r**2))
    return field, {}


def barnes(grid, field, table, radius, length_scale=None, passes=2, gamma=0.3):
    first = (length_scale or radius / RADII_PER_SIGMA) ** 2
    for L2 in [first] + [first * gamma] * (passes - 1):
        field = correct(
            grid, field, table, radius, lambda r, L2=L2: special.softmax(-r * r / 2 / L2)
        )
    return field, {}


def background_deviations(grid, background_error, table):
    """Background standard deviations at the columns and at the observations."""
    if not isinstance(background_error, xr.DataArray):
        return np.full(len(grid.columns), background_error), np.full(len(table), background_error)
    return grid.unfold(background_error).ravel(), interpolate(grid, background_error, table)[:, 0]


def oi(grid, field, table, length_scale, background_error, max_obs=50, **shape):
    """K = B Hᵀ (H B Hᵀ + R)⁻¹, from the nearest observations of each column."""
    table, d = innovations(grid, field, table)
    sites, R = grid.sites(table), table["error"].to_numpy() ** 2
    at_columns, at_sites = background_deviations(grid, background_error, table)
    C = correlate(grid.distance(sites, sites) / length_scale, **shape)
    HBH = at_sites[:, None] * C * at_sites
    X, reports = grid.unfold(field), []
    for column, distances in enumerate(grid.distances_by_column(sites)):
        near = nearest(distances, max_obs)
        BH = (
            at_columns[column] * correlate(distances[near] / length_scale, **shape) * at_sites[near]
        )
        local = HBH[np.ix_(near, near)]
        solved = np.linalg.solve(local + np.diag(R[near]), np.column_stack([BH, local]))
        K, HK = solved[:, 0], solved[:, 1:].T
        X[column] += K @ d[near]
        reports.append((np.sqrt(max(at_columns[column] ** 2 - K @ BH, 0)), len(near), np.trace(HK)))
    names = (f"{field.name}_error", "n_obs", "dfs")
    return grid.fold(X, field), dict(zip(names, map(grid.map, np.transpose(reports)), strict=True))


# Ensemble methods


def anomalies(X):
    return X - X.mean(-1, keepdims=True)


def inflate(X, inflation):
    """Scale the anomalies; a value that is NaN in some member stays as it is."""
    return X + (inflation - 1) * np.nan_to_num(anomalies(X))


def ensemble_gain(Y, precision):
    """G such that K = A G, and the singular values and vectors of S = R^-½ Y / √(N − 1).

    Forming SᵀS would square the condition number, and lose the answer when errors are tiny.
    """
    scale = np.sqrt(precision / (Y.shape[1] - 1))
    U, s, Vt = np.linalg.svd(scale[:, None] * Y, full_matrices=False)
    return (Vt.T * (s / (1 + s**2))) @ U.T * scale, s, Vt


def square_root_weights(Y, d, precision):
    """W and trace(HK) of the ETKF: the mean's weights, plus (I + SᵀS)^-½ − I."""
    G, s, Vt = ensemble_gain(Y, precision)
    W = G @ d.mean(-1, keepdims=True) + (Vt.T * (1 / np.sqrt(1 + s**2) - 1)) @ Vt
    return W, np.sum(s**2 / (1 + s**2))


def stochastic_weights(Y, d, precision):
    """W and trace(HK) of the EnKF, in which each member takes its own innovations."""
    G, s, _ = ensemble_gain(Y, precision)
    return G @ d, np.sum(s**2 / (1 + s**2))


def perturbations(errors, members, seed):
    draws = np.random.default_rng(seed).standard_normal((len(errors), members))
    return anomalies(draws) * errors[:, None]


class Evidence(NamedTuple):
    """The usable observations, as an ensemble sees them."""

    sites: np.ndarray
    Y: np.ndarray
    d: np.ndarray
    errors: np.ndarray


def gather(grid, table, inflation, perturbed, seed):
    expected = inflate(observe(grid.dataset, table, grid.periodic), inflation)
    errors, used = table["error"].to_numpy(), usable(table, expected)
    d = table["value"].to_numpy()[:, None] - expected
    if perturbed:
        d += perturbations(errors, d.shape[1], seed)
    return Evidence(grid.sites(table)[used], anomalies(expected)[used], d[used], errors[used])


def r_localized(grid, evidence, solve, radius=None, taper="gaspari_cohn", max_obs=None):
    """Yield W, the count of observations and trace(HK) for each column."""
    sites, Y, d, errors = evidence
    if radius is None and max_obs is None:
        W, dfs = solve(Y, d, errors**-2.0)
        yield from itertools.repeat((W, len(Y), dfs), len(grid.columns))
        return
    for distances in grid.distances_by_column(sites):
        near = np.flatnonzero(distances < (radius or np.inf))
        near = near[nearest(distances[near], max_obs)]
        precision = taper_weights(distances[near], radius, taper) / errors[near] ** 2
        W, dfs = solve(Y[near], d[near], precision)
        yield W, len(near), dfs


def b_localized(grid, evidence, radius=None, taper="gaspari_cohn"):
    """The same for K = (ρ ∘ P Hᵀ)(ρ ∘ H P Hᵀ + R)⁻¹, with one solve for all observations."""
    sites, Y, d, errors = evidence
    degrees = Y.shape[1] - 1
    HPH = taper_weights(grid.distance(sites, sites), radius, taper) * (Y @ Y.T) / degrees
    solved = np.linalg.solve(HPH + np.diag(errors**2), d)
    for distances in grid.distances_by_column(sites):
        rho = taper_weights(distances, radius, taper)
        yield (Y.T * rho) @ solved / degrees, np.count_nonzero(rho), np.nan


def ensemble_analysis(
    grid, table, method, variables=None, inflation=1, localization="R", seed=0, **local
):
    evidence = gather(grid, table, inflation, method == "enkf", seed)
    if localization == "B":
        columns = b_localized(grid, evidence, **local)
    else:
        solve = stochastic_weights if method == "enkf" else square_root_weights
        columns = r_localized(grid, evidence, solve, **local)
    W, counts, dfs = map(np.array, zip(*columns, strict=True))
    fields, diagnostics = {}, {"n_obs": grid.map(counts), "dfs": grid.map(dfs)}
    for name in variables or ensemble_variables(grid):
        X = inflate(grid.unfold(grid.dataset[name]), inflation)
        fields[name] = grid.fold(X + np.nan_to_num(anomalies(X)) @ W, grid.dataset[name])
        diagnostics[f"{name}_error"] = fields[name].std("member", ddof=1, skipna=False)
    return fields, diagnostics


def ensemble_variables(grid):
    return [
        name
        for name, field in grid.dataset.items()
        if field.dtype.kind == "f" and {"member", *grid.axes} <= set(field.dims)
    ]


# The whole analysis

FIELD_METHODS = {"cressman": cressman, "barnes": barnes, "oi": oi}


class Result(NamedTuple):
    analysis: xr.Dataset
    diagnostics: xr.Dataset


def field_analysis(grid, table, method, variables=None, **options):
    fields, diagnostics = {}, {}
    for name, rows in table.groupby("variable"):
        if variables is None or name in variables:
            fields[name], more = FIELD_METHODS[method](grid, grid.dataset[name], rows, **options)
            diagnostics |= more
    return fields, diagnostics


def with_errors(table, obs_error):
    if isinstance(obs_error, dict):
        return table.assign(error=table["variable"].map(obs_error).fillna(table["error"]))
    return table if obs_error is None else table.assign(error=float(obs_error))


def assimilate(background, table, method, periodic=False, obs_error=None, **options):
    update = ensemble_analysis if method in ("etkf", "letkf", "enkf") else field_analysis
    grid = Grid(background, periodic)
    fields, diagnostics = update(grid, with_errors(table, obs_error), method, **options)
    for name, field in fields.items():
        change = field - background[name]
        mean = change.mean("member", skipna=False) if "member" in change.dims else change
        diagnostics[f"{name}_increment"] = mean
    return Result(background.assign(fields), xr.Dataset(diagnostics))


def analyze(background, table, method, **options):
    return assimilate(background, table, method, **options).analysis
