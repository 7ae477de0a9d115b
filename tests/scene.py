"""One small linear problem as dense arrays, and the call that poses it to any method.

for call in calls("radius"):
    analysis = call.run(Scene(), radius=2)

X (value, member) is the background, H (observation, value) the interpolation. No code of xda goes
into an expected answer.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from xda.methods.base import option_names, registered

NAMES, HEIGHTS, NODES = ("u", "v"), np.array([0.0, 100.0]), np.array([0, 1, 2.2, 3.1, 4.5])
VALUES = pd.MultiIndex.from_product([NAMES, HEIGHTS, NODES], names=["variable", "height", "x"])
VALUES, MEMBERS = VALUES.to_frame(index=False), 24
CORRELATED = {"length_scale": 2.0, "share": 0.6}


def _members():
    random = np.random.default_rng(0)
    return 10 + 0.6 * random.normal(size=MEMBERS) + 0.8 * random.normal(size=(len(VALUES), MEMBERS))


def _table():
    """On nodes, where localized iterations have the answer of one local analysis."""
    random, table = np.random.default_rng(1), VALUES.iloc[[0, 7, 3, 9, 11, 18]]
    return table.reset_index(drop=True).assign(
        time=random.uniform(0.6, 1.4, 6),
        value=10.3 + random.normal(size=6),
        error=random.uniform(1, 1.6, 6),
    )


class Persistence:
    def __call__(self, state, t0, t1):
        return state

    def tangent(self, state, change, t0, t1):
        return change

    adjoint = tangent


def labelled(X, time=1.0):
    """From (value,) or (value, member)."""
    dims = ("height", "x", "member")[: X.ndim + 1]
    fields = X.reshape(len(NAMES), len(HEIGHTS), len(NODES), *X.shape[1:])
    axes = {"height": HEIGHTS, "x": NODES, "member": np.arange(X.shape[-1])}
    coords = {dim: (dim, axes[dim], problems.ATTRIBUTES[dim]) for dim in dims}
    data = {name: (dims, each.copy()) for name, each in zip(NAMES, fields, strict=True)}
    return xr.Dataset(data, coords | ({} if time is None else {"time": time}))


def flat(state, suffix=""):
    """(value, member or 1), at the last time if there are several."""
    state = state.isel(time=-1) if "time" in state.dims else state
    fields = [state[name + suffix].transpose("height", "x", ...).values for name in NAMES]
    return np.reshape(fields, (len(VALUES), -1))


def analysis(result):
    return flat(result["analysis"].to_dataset())


def mean(result):
    weight = result["analysis"].coords.get("weight")
    return np.average(analysis(result), 1, None if weight is None else weight.values[-1])


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def apart(first, second, column):
    return np.abs(first[column].to_numpy()[:, None] - second[column].to_numpy())


def alike(first, second):
    return first["variable"].to_numpy()[:, None] == second["variable"].to_numpy()


def kalman(x, B, H, R, y):
    """The mean and the covariance."""
    K = np.linalg.solve(H @ B @ H.T + R, H @ B).T
    return x + K @ (y - H @ x), B - K @ H @ B


def gaussian(length_scale, vertical_length_scale=np.inf):
    """The correlation among the values."""
    squares = (apart(VALUES, VALUES, "x") / length_scale) ** 2
    squares += (apart(VALUES, VALUES, "height") / vertical_length_scale) ** 2
    return np.exp(-squares / 2) * alike(VALUES, VALUES)


def weights(sites, table, taper=oracle.taper_weights, **local):
    """ρ (site, observation), of the options of a localization."""
    distance, radius = apart(sites, table, "x"), local.get("radius")
    if isinstance(radius, dict):
        radius = table["variable"].map(radius).to_numpy()
    elif isinstance(radius, xr.DataArray):
        radius = radius.sel(x=sites["x"].to_numpy()).values[:, None]
    rho = np.ones(distance.shape) if radius is None else taper(distance / radius, 1.0)
    for option, column in (("vertical_radius", "height"), ("time_radius", "time")):
        if option in local:
            rho *= taper(apart(sites.assign(time=1.0), table, column), local[option])
    for observed, names in local.get("influence", {}).items():
        rho[np.ix_(~sites["variable"].isin(names), table["variable"] == observed)] = 0
    rank = np.where(rho > 0, distance, np.inf).argsort(kind="stable").argsort()
    return rho * (rank < local.get("max_obs", np.inf))


@dataclass(frozen=True)
class Scene:
    X: np.ndarray = field(default_factory=_members)
    table: pd.DataFrame = field(default_factory=_table)
    unit: float = 1.0

    @property
    def x(self):
        return self.X.mean(axis=1)

    @property
    def B(self):
        return np.cov(self.X)

    @property
    def y(self):
        return self.table["value"].to_numpy()

    @property
    def H(self):
        H = alike(self.table, VALUES).astype(float)
        for name, nodes in (("x", NODES), ("height", HEIGHTS)):
            hats = (np.interp(self.table[name], nodes, nodes == each) for each in VALUES[name])
            H *= np.transpose(list(hats))
        return H

    def correlation(self, correlated=True):
        """Of the errors, as `CORRELATED` states it."""
        shared = np.exp(-apart(self.table, self.table, "x") / 2) * alike(self.table, self.table)
        return np.where(np.eye(len(shared)), 1, 0.6 * shared * correlated)

    def R(self, correlated=False):
        return self.correlation(correlated) * np.outer(self.table["error"], self.table["error"])

    def kalman(self, B=None, correlated=False):
        return kalman(self.x, self.B if B is None else B, self.H, self.R(correlated), self.y)

    def columns(self, rho, correlated=False):
        """For each value, S and d with the precision ρ^½ R_near⁻¹ ρ^½."""
        R, Y, d = self.R(correlated), self.H @ oracle.anomalies(self.X), self.y - self.H @ self.x
        for own in rho:
            near = np.flatnonzero(own > 0)
            root = np.linalg.cholesky(R[np.ix_(near, near)])
            whiten = np.linalg.solve(root, np.diag(np.sqrt(own[near] / (MEMBERS - 1))))
            yield whiten @ Y[near], whiten @ d[near]

    def local(self, rho, correlated=False):
        """The LETKF's members."""
        rows = zip(self.x, oracle.anomalies(self.X), self.columns(rho, correlated), strict=True)
        return np.array([x + a @ square_root(*column) for x, a, column in rows])

    def widened(self, factor):
        return replace(self, X=oracle.inflate(self.X, np.reshape(factor, (-1, 1))))

    def scaled(self, unit):
        table = self.table.assign(value=self.y * unit, error=self.table["error"] * unit)
        return Scene(self.X * unit, table, unit)


def square_root(S, d):
    values, V = np.linalg.eigh(np.eye(S.shape[1]) + S.T @ S)
    return ((V / values) @ V.T @ S.T @ d)[:, None] + (V / np.sqrt(values)) @ V.T


@dataclass(frozen=True)
class Call:
    """A method in one of its uses. What it needs follows from the options that it has."""

    kind: type
    use: str

    def __str__(self):
        return f"{self.use}-{self.kind.name}"

    def has(self, *options):
        return set(options) <= set(option_names(self.kind))

    @property
    def is_static(self):
        return self.has("ensemble") and not self.has("ensemble_weight")

    @property
    def has_members(self):
        stated = getattr(self.kind, "_ensemble", None) is True
        return stated or (self.has("rtps") and not self.is_static)

    def needed(self, scene):
        """With these, B is that of the members and nothing is localized or cut short."""
        options = {
            "radius": None if self.has("taper") else 2.5,
            "background_error": scene.B,
            "rank": len(VALUES),
            "lag": 1,
            "steps": 1,
            "members": 4,
            "tolerance": 1e-8,
            "resample_below": 0.0,
        }
        if self.has("ensemble_weight"):
            options |= {"ensemble_weight": 1.0, "background_error": scene.unit, "length_scale": 1.5}
        if self.is_static:
            options["ensemble"] = labelled(scene.X, None)
        if self.has("model_error") and not self.has("max_obs") and not self.has("rtps"):
            options["model_error"] = 3 * scene.unit if self.kind is xda.WeightedEnKF else 0.0
        return {name: value for name, value in options.items() if self.has(name)}

    def options(self, scene, **options):
        """`...` leaves a needed option out."""
        return {k: each for k, each in (self.needed(scene) | options).items() if each is not ...}

    def state(self, scene):
        time = 0.0 if self.use in ("cycle", "smooth") else 1.0
        return labelled(scene.X if self.has_members else scene.x, time)

    def run(self, scene, state=None, **options):
        state = self.state(scene) if state is None else state
        return self.pose(scene, state, self.kind.name, **self.options(scene, **options))

    def pose(self, scene, state, method, model=None, seen=lambda X: X, **options):
        """In time it is one forecast, which changes nothing, and one analysis."""
        if self.use == "analyze":
            return state.xda.assimilate(scene.table, method, **options)
        if self.use == "invert":
            H = scene.H

            def forward(ensemble):
                return xr.DataArray(H @ seen(flat(ensemble)), dims=("obs", "member"))

            return xda.invert(forward, state, scene.table, method, **options)
        run, options = getattr(xda, self.use), {"at": [1.0]} | options
        return run(model or Persistence(), state, scene.table, method, **options)


CALLS = [
    Call(kind, use)
    for kind in registered()
    for use in kind._uses
    if kind.__module__.startswith("xda.")
]
# Every other method must give the Kalman filter's mean.
INEXACT = ("cressman", "barnes", "nudging", "enkf_n", "local_pf", "pf", "weighted_enkf")


def is_exact(call):
    return call.kind.name not in INEXACT


def calls(*options, where=lambda call: True):
    """Run a test for each method and use that has these options."""
    chosen = [call for call in CALLS if call.has(*options) and where(call)]
    assert chosen
    return pytest.mark.parametrize("call", chosen, ids=str)


def named(*names):
    """The same for names such as "oi" or "cycle-oi"."""
    return calls(where=lambda call: call.kind.name in names or str(call) in names)
