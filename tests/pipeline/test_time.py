import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems

START = pd.Timestamp("2020-02-28")
HOURS = [0.0, 6, 18]


@pytest.fixture
def as_levels():
    """With hours as heights, the oracle interpolates in time."""
    prior = problems.background(members=6, height=HOURS)
    table = problems.observations(prior, 40)
    return prior, table.assign(height=table["height"].round(1))


def timed(prior, table):
    times = START + pd.to_timedelta(HOURS, "h")
    observed = START + pd.to_timedelta(table["height"], "h")
    return prior.rename(height="time").assign_coords(time=times), table.drop(
        columns="height"
    ).assign(time=observed)


def test_h_is_linear_in_time_and_joint_updates_all_times(as_levels):
    prior, table = timed(*as_levels)
    np.testing.assert_allclose(prior.xda.observe(table).T, oracle.observe(*as_levels), atol=1e-9)
    expected = oracle.analyze(*as_levels, "letkf", radius=300)["temperature"]
    for state in (prior, prior.chunk(time=1, lat=5)):
        actual = state.xda.analyze(table, radius=300, times="joint")["temperature"]
        np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["letkf", "etkf", "oi"])
def test_each_time_takes_the_observations_nearest_to_it(as_levels, name):
    levels, table = as_levels
    table.loc[:1, "height"] = 3.0, 12.0  # halfway: the earlier time takes them
    prior, observed = timed(levels, table)
    slots = np.searchsorted([3, 12], table["height"])
    for state in (prior, prior.chunk(time=2, lon=8), prior.isel(time=[2, 0, 1])):
        actual = state.xda.analyze(observed, **problems.METHODS[name]).sortby("time")["temperature"]
        for slot in range(3):
            expected = oracle.analyze(levels, table[slots == slot], **problems.METHODS[name])
            np.testing.assert_allclose(actual[:, slot], expected["temperature"][:, slot], atol=1e-6)


@pytest.mark.parametrize(
    ("times", "window", "used"),
    [
        (slice(None), None, [0, 1, 1, 1, 1, 1, 0]),
        (slice(None), "1 h", [0, 0, 1, 0, 1, 0, 0]),
        (1, None, [1] * 7),
        (1, pd.Timedelta("6h"), [0, 0, 1, 1, 0, 0, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped . of 7 observations. . outside time")
def test_half_a_step_or_a_window_decides_what_is_in_time(as_levels, times, window, used):
    levels, table = as_levels
    prior, observed = timed(levels, table[:7].assign(height=[-3.1, -3, 1, 10, 18.5, 24, 24.1]))
    result = prior.isel(time=times).xda.assimilate(observed, radius=300, window=window)
    assert result["observations"]["used"].values.tolist() == list(map(bool, used))


def test_valid_time_comes_before_the_start_and_zones_are_respected(as_levels):
    prior, table = timed(*as_levels)
    expected = prior.xda.observe(table).values
    steps = pd.to_timedelta(HOURS, "h")
    forecast = prior.drop_vars("time").rename(time="step").assign_coords(time=START, step=steps)
    zoned = table.assign(time=table["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    with_valid = forecast.assign_coords(valid_time=START + forecast["step"], time=START - steps[2])
    for state in (forecast, with_valid, forecast.expand_dims("time")):
        np.testing.assert_allclose(state.xda.observe(zoned), expected, atol=1e-12)


def test_dates_are_read_in_the_backgrounds_calendar(tmp_path):
    times = xr.date_range("2021-02-28", periods=2, freq="4D", calendar="360_day", use_cftime=True)
    prior = xr.Dataset({"t": (("time", "x"), [[0.0, 0], [4, 4]])}, {"time": times, "x": [0.0, 1]})
    dates = ["2021-02-30", "2021-03-01", None]
    table = pd.DataFrame({"time": dates, "x": 0.5, "t": 1.0})
    np.testing.assert_allclose(prior.xda.observe(table), [2, 3, np.nan])
    gregorian = table[1:].assign(time=pd.to_datetime(["2021-03-01", "2021-03-31"]))
    with pytest.warns(xda.XdaWarning, match="calendar has no 2021-03-31"):
        np.testing.assert_allclose(prior.xda.observe(gregorian), [3, np.nan])
    with pytest.warns(xda.XdaWarning, match="1 outside time"):
        result = prior.xda.assimilate(table, "cressman", radius=1)
    result.to_netcdf(tmp_path / "result.nc")
    with xr.open_datatree(tmp_path / "result.nc", engine="netcdf4") as saved:
        assert saved["observations"]["time"].values[0] == "2021-02-30 00:00:00"


def test_undecodable_times_matter_only_when_they_are_needed(as_levels):
    prior, table = timed(*as_levels)
    odd = prior.assign_coords(
        time=("time", [20981118.0, 20981119, 20981120], {"units": "day as %Y%m%d.%f"})
    )
    expected = oracle.observe(
        as_levels[0].isel(height=0, drop=True), as_levels[1].drop(columns="height")
    )
    np.testing.assert_allclose(odd.isel(time=[0]).xda.observe(table).T, expected)
    with pytest.raises(xda.XdaError, match="cannot be read as dates"):
        odd.xda.observe(table)
    with pytest.raises(xda.XdaError, match="are numbers, but the observations' are dates"):
        prior.assign_coords(time=HOURS).xda.observe(table)


def test_the_starts_of_a_lagged_ensemble_can_be_its_members():
    prior = problems.background(members=6)
    table = problems.observations(prior, 10)
    starts = ("time", pd.date_range(START, periods=6), {"standard_name": "forecast_reference_time"})
    lagged = prior.drop_vars("member").rename(member="time").assign_coords(time=starts)
    actual = lagged.xda.assign_roles(member="time").xda.analyze(table, radius=300)
    np.testing.assert_allclose(
        actual["temperature"],
        oracle.analyze(prior, table, "letkf", radius=300)["temperature"],
        atol=1e-6,
    )
