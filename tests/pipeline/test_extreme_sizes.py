"""Many reports at one position, and very many members."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle
from tests.scene import close, kalman
from xda.kernels import search
from xda.kernels.tiles import spatial_order

X = np.arange(6.0)


def ensemble(members):
    random = np.random.default_rng(0)
    values = random.normal(size=(members, 1)) + random.normal(size=(members, len(X)))
    return xr.Dataset({"t": (("member", "x"), values)}, {"x": X})


def crowded(count):
    """Most reports are of two stations."""
    random = np.random.default_rng(1)
    x = random.choice([1.0, 4.0, 0.0, 3.0], count, p=[0.7, 0.28, 0.01, 0.01])
    error = random.uniform(0.5, 2, count)
    return pd.DataFrame({"x": x, "t": x / 3 + error * random.normal(size=count), "error": error})


@pytest.mark.parametrize("most", [1, 9, 50])
def test_the_nearest_of_a_crowd_are_the_first_and_the_rest_are_not_searched(most, monkeypatch):
    random, sizes, keep = np.random.default_rng(0), [], search._keep_nearest
    points = random.normal(size=(3000, 3))
    points[100:] = points[random.integers(2, size=2900)]
    order, sites = spatial_order(points, search.LEAF), random.normal(size=(1, 3, 8))
    monkeypatch.setattr(search, "_keep_nearest", lambda *a: sizes.append(len(a[1])) or keep(*a))
    near = search.Tree(points[order], order, np.zeros(3)).near(sites, np.inf, most)
    for lane in range(8):
        expected = np.linalg.norm(points - sites[0, :, lane], axis=1).argsort(kind="stable")[:most]
        assert set(order[near.index[near.distance[:, lane] < np.inf]]) == set(expected)
    assert max(sizes) <= 100 + 2 * most


def test_3dvar_of_a_crowd_is_that_of_its_weighted_means(monkeypatch):
    monkeypatch.setattr("xda.solvers.linear.PanelMatrix", None)  # which would hold all pairs
    obs, state = crowded(50_000), xr.Dataset({"t": ("x", 0 * X)}, {"x": X})
    result = state.xda.assimilate(obs, "3dvar", length_scale=1.5, background_error=0.02)
    B, H = 0.02**2 * np.exp(-(((X[:, None] - X) / 1.5) ** 2) / 2), obs[["x"]].values == X
    y, precision = obs["t"].values, obs["error"].values ** -2
    expected = np.linalg.solve(np.linalg.inv(B) + np.diag(precision @ H), precision * y @ H)
    close(result["analysis"]["t"], expected, 1e-9)
    cost = expected @ np.linalg.solve(B, expected) + precision @ (y - H @ expected) ** 2
    close(result["diagnostics/iterations"]["cost"].dropna("iteration")[0, -1], cost / 2)


def test_two_variables_at_one_position_are_not_merged():
    state = ensemble(8).assign(u=lambda ds: ds["t"].roll(member=1))
    obs = crowded(2000).assign(u=lambda table: -table["t"]).drop(columns="error")
    result = state.xda.analyze(obs, "denkf", radius=1e6, localization="B", obs_error=20.0)
    members, at = np.vstack([state[name].values.T for name in "tu"]), obs[["x"]].values == X
    H = np.kron(np.eye(2), at[np.unique(obs["x"], return_index=True)[1]])
    means = obs.groupby("x").agg(["mean", "count"])
    y, count = (np.concatenate([means[name, key] for name in "tu"]) for key in ("mean", "count"))
    expected, _ = kalman(members.mean(axis=1), np.cov(members), H, np.diag(400 / count), y)
    close(np.concatenate([result[name].mean("member") for name in "tu"]), expected)


def test_the_serial_filter_takes_repeats_as_it_takes_neighbours():
    state, obs = ensemble(8), crowded(300)
    apart = obs.assign(x=obs["x"] + 1e-12 * np.arange(len(obs)))
    close(*(state.xda.analyze(each, "eakf", radius=5)["t"] for each in (obs, apart)), 1e-7)


@pytest.mark.parametrize("method", ["letkf", "denkf", "enkf", "eakf"])
def test_a_local_filter_takes_any_number_of_members(method):
    state, obs = ensemble(20_000), crowded(5)
    result = state.xda.assimilate(obs, method, radius=1e6)
    members, H = state["t"].values.T, 1.0 * (obs[["x"]].values == X)
    x, P = kalman(members.mean(axis=1), np.cov(members), H, np.diag(obs["error"] ** 2), obs["t"])
    close(result["analysis"]["t"].mean("member"), x)
    if method in ("letkf", "eakf"):
        close(np.cov(oracle.anomalies(result["analysis"]["t"].values.T)), P)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "etkf"},
        {"radius": None},
        {"radius": 3, "method": "enkf_n"},
        {"radius": 3, "rotate": True},
        {"radius": 3, "stride": 2},
        {"radius": 3, "transforms": {"t": "quantile"}},
    ],
)
def test_a_matrix_among_too_many_members_is_refused(options):
    with pytest.raises(xda.XdaError, match="members at most; got 20,000"):
        ensemble(20_000).xda.analyze(crowded(5), **options)
