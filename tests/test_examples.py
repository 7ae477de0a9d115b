"""The examples of extending xda are short, use public names only, and give the right numbers."""

import ast
import runpy
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xda
from tests import oracle

ROOT = Path(__file__).parents[1]
every_example = pytest.mark.parametrize("name", ["own_filter", "own_operator", "own_reader"])


def source(name):
    return (ROOT / "examples" / f"{name}.py").read_text()


def run(name):
    with chdir(ROOT):
        return runpy.run_path(f"examples/{name}.py")


@pytest.fixture(scope="module")
def own_filter():
    return run("own_filter")


@pytest.fixture(scope="module")
def own_operator():
    return run("own_operator")


@every_example
def test_it_has_at_most_forty_lines(name):
    assert len(source(name).splitlines()) <= 40


@every_example
def test_it_uses_public_names_only(name):
    modules = {"numpy", "pandas", "xarray", "xda", *sys.stdlib_module_names}
    public = {"xda": xda.__all__, "xda.models": xda.models.__all__}
    for node in ast.walk(ast.parse(source(name))):
        if isinstance(node, ast.Import):
            assert {each.name for each in node.names} <= modules
        elif isinstance(node, ast.ImportFrom):
            assert node.module in modules - {"xda"}
        elif isinstance(node, ast.FunctionDef):
            assert not node.name.startswith("_")
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert node.attr in public.get(ast.unparse(node.value), [node.attr])


def local_gain(x, Y, precision):
    """P Hᵀ (H P Hᵀ + R)⁻¹ for values x (value, member), in observation space. R⁻¹ is tapered."""
    near, gain = precision > 0, np.zeros((len(x), len(Y)))
    P = np.cov(np.vstack([x, Y[near]]))
    PH, HPH = P[: len(x), len(x) :], P[len(x) :, len(x) :]
    gain[:, near] = PH @ np.linalg.inv(HPH + np.diag(1 / precision[near]))
    return gain


def inflated(X, factor):
    return factor * X + (1 - factor) * X.mean(axis=1, keepdims=True)


def half_gain(x, Y, y, precision, inflation, rtps=0):
    """The members of one value."""
    x, Y = inflated(x[None], inflation), inflated(Y, inflation)
    K, mean = local_gain(x, Y, precision), Y.mean(axis=1)
    after = x + K @ (y[:, None] - (Y + mean[:, None]) / 2)
    return inflated(after, 1 - rtps + rtps * x.std() / after.std())[0]


def on_earth(names, lat, lon, rows):
    """The example's analysis at a grid point, from these stations."""
    t, stations = names["ensemble"]["t"].astype(float), names["stations"].isel(obs=rows)
    ring = t.pad(lon=(0, 1), mode="wrap").assign_coords(lon=[*t["lon"].values, 360])
    Y = ring.interp(lat=stations["lat"], lon=stations["lon"] % 360).transpose("obs", "member")
    precision = taper(lat, lon, stations, 1500) / stations["error"].values ** 2
    x = t.sel(lat=lat, lon=lon).values
    return half_gain(x, Y.values, stations["value"].values, precision, 1.05, 0.3).clip(200, 330)


def taper(lat, lon, obs, radius):
    north, east = np.radians(obs["lat"].values - lat), np.radians(obs["lon"].values - lon)
    both = np.cos(np.radians(lat)) * np.cos(np.radians(obs["lat"].values))
    chord = 2 * 6371 * np.sqrt(np.sin(north / 2) ** 2 + both * np.sin(east / 2) ** 2)
    return oracle.taper_weights(chord, radius)


@pytest.mark.parametrize("result", ["analysis", "lazy"])
def test_the_filter_gives_half_the_gain_to_the_anomalies(own_filter, result):
    assert own_filter["lazy"].chunks
    t = own_filter[result]["t"].compute()
    for lat, lon in [(-90, 0), (-75, 120), (-60, 358.125), (-50, 240)]:
        expected = on_earth(own_filter, lat, lon, slice(None))
        assert_allclose(t.sel(lat=lat, lon=lon), expected, rtol=0, atol=1e-4)


def test_the_filter_predicts_a_station_from_the_other_folds(own_filter):
    withheld, grid = own_filter["withheld"], own_filter["ensemble"]
    for row in range(3):
        station = withheld.isel(obs=row)
        others, expected = (withheld["fold"] != station["fold"]).values, 0
        north = np.maximum(1 - abs(grid["lat"].values - float(station["lat"])) / 1.25, 0)
        east = (grid["lon"].values - float(station["lon"]) + 180) % 360 - 180
        for (i, j), weight in np.ndenumerate(np.outer(north, np.maximum(1 - abs(east) / 1.875, 0))):
            if weight:
                place = grid["lat"].values[i], grid["lon"].values[j]
                expected += weight * on_earth(own_filter, *place, others).mean()
        assert_allclose(station["analysis"], expected, rtol=0, atol=1e-4)


def test_the_filter_does_the_same_in_a_cycle(own_filter):
    result, obs = own_filter["run"], own_filter["twin"].observations
    X, after = (result[each]["u"][-1].values.T for each in ("forecast", "analysis"))
    y = obs.isel(obs=obs["time"] == obs["time"].max()).sortby("x")["value"].values
    for point in range(40):
        distance = abs((np.arange(40.0) - point + 20) % 40 - 20)
        expected = half_gain(X[point], X, y, oracle.taper_weights(distance, 12), 1.03)
        assert_allclose(after[point], expected, rtol=0, atol=1e-8)


def retrieved(names):
    """H(x) (obs, member), as the retrieval's constant term plus the kernel times the profile."""
    obs = names["obs"]
    profiles = names["ensemble"]["co"].interp(lat=obs["lat"], lon=obs["lon"])
    x, a = profiles.transpose("obs", "pressure", "member").values, obs["kernel"].values
    constant = np.sum((1 - a) * obs["prior"].values, axis=1, keepdims=True)
    return (constant + np.einsum("op,opm->om", a, x)) / 4


def test_each_retrieval_has_its_own_kernel_and_prior(own_operator):
    ensemble, obs, operators = (own_operator[key] for key in ("ensemble", "obs", "operators"))
    result = ensemble.xda.assimilate(obs, "etkf", obs_error=1.0, operators=operators)
    assert_allclose(result["observations/members"]["background"], retrieved(own_operator))
    assert_allclose(ensemble.xda.observe(obs, operators=operators).T, retrieved(own_operator))


def test_the_retrievals_update_each_level_by_the_kalman_gain(own_operator):
    Y, obs = retrieved(own_operator), own_operator["obs"]
    for lat, lon in [(30, 0), (41, 17), (50, 9)]:
        x, after = (
            own_operator[key]["co"].sel(lat=lat, lon=lon).transpose(..., "member").values
            for key in ("ensemble", "analysis")
        )
        K = local_gain(x, Y, taper(lat, lon, obs, 1200))
        expected = x.mean(axis=1) + K @ (obs["xco"].values - Y.mean(axis=1))
        assert_allclose(after.mean(axis=1), expected, rtol=0, atol=1e-6)
