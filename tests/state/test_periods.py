"""Times with bounds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

EDGES = pd.date_range("2001-01-01", periods=4, freq="MS").values
STAMPS = {"start": EDGES[:-1], "middle": EDGES[:-1] + np.diff(EDGES) / 2, "end": EDGES[1:]}
nan = np.nan


def monthly(stamp="end", method="time: mean"):
    """`t` is the number of its month."""
    values = np.arange(1.0, 4)[:, None, None] * np.ones((2, 2))
    state = xr.Dataset(
        {
            "t": (("time", "lat", "lon"), values, {"cell_methods": method}),
            "edges": (("time", "two"), np.stack([EDGES[:-1], EDGES[1:]], axis=1)),
        },
        {"time": ("time", STAMPS[stamp], {"bounds": "edges"}), "lat": [0.0, 1], "lon": [0.0, 1]},
    )
    state["time"].encoding = {"units": "hours since 2000-01-01"}
    return state


def at(*dates, name="t"):
    return pd.DataFrame({"lat": 0.0, "lon": 0.0, "time": pd.to_datetime(dates), name: 9.0})


@pytest.mark.parametrize(
    "opening",
    [
        {},
        {"decode_times": False},
        {"decode_coords": "all"},
        {"decode_times": xr.coders.CFDatetimeCoder(use_cftime=True)},
    ],
)
@pytest.mark.parametrize("stamp", STAMPS)
def test_a_mean_takes_what_falls_within_its_bounds(stamp, opening, tmp_path):
    monthly(stamp).to_netcdf(tmp_path / "means.nc")
    state = xr.load_dataset(tmp_path / "means.nc", **opening)
    table = at("2000-12-31", "2001-01-02", "2001-02-02", "2001-02-27", "2001-03-31", "2001-04-02")
    np.testing.assert_allclose(state.xda.observe(table), [nan, 1, 2, 2, 3, nan])
    analysis = state.xda.analyze(table[2:3], "cressman", radius=50)
    np.testing.assert_allclose(analysis["t"][:, 0, 0], [1, 9, 3])


@pytest.mark.parametrize(("stamp", "month"), [("start", 2), ("middle", 2), ("end", 1)])
def test_an_edge_goes_to_the_period_that_is_stamped_with_it(stamp, month):
    assert monthly(stamp).xda.observe(at("2001-02-01")) == month


def test_instants_are_interpolated_beside_means():
    state = monthly()
    state["q"] = state["t"].drop_attrs(deep=False)
    table = pd.concat([at("2001-02-15"), at("2001-02-15", name="q")])
    np.testing.assert_allclose(state.xda.observe(xda.read_observations(table)), [2, 1.5])
    assert monthly(method="time: point").xda.observe(at("2001-02-15")) == 1.5


def test_overlapping_periods_are_taken_as_instants():
    state = monthly()
    state["edges"][:, 0] = EDGES[0]
    assert state.xda.observe(at("2001-02-15")) == 1.5


def test_a_single_period():
    state = monthly().isel(time=1)
    np.testing.assert_allclose(state.xda.observe(at("2001-02-10", "2001-03-10")), [2, nan])
    with pytest.warns(xda.XdaWarning, match="first guess"):
        assert state.xda.observe(at("2001-03-10")) == 2


def test_the_bounds_of_an_initial_state_do_not_limit_a_cycle():
    initial = monthly().isel(time=0)
    options = {"length_scale": 50, "background_error": 1, "obs_error": 1}
    run = xda.cycle(
        lambda state, *_: state, initial, at("2001-03-01", "2001-04-01"), "oi", **options
    )
    np.testing.assert_allclose(run["analysis"]["t"][:, 0, 0], [5, 7])
