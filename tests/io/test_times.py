from datetime import date, datetime, time

import cftime
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from xda import XdaError, XdaWarning, read_observations
from xda.io import collect_observations
from xda.io.request import Expected

MOMENT = np.datetime64("2020-04-23T13:05")
UNIX = 1587647100


def times(columns, **options):
    table = pd.DataFrame(columns).assign(lat=1.0, lon=2.0, u=3.0)
    return read_observations(table, **options).time.values


@pytest.mark.parametrize(
    "cell",
    [
        *["2020-04-23T13:05Z", "2020-04-23 13:05:00.000", "2020-04-23T18:35+05:30"],
        *["2020-04-23 08:05 -0500", "2020-04-23 15:05 CEST", "2020/4/23 13:05 UTC"],
        *["23.04.2020 13:05", "23.04.20 13.05", "23/04/2020 13:05", "4/23/2020 1:05 PM"],
        *["23-Apr-2020 13:05", "April 23, 2020 1:05 pm", "Thu, 23 Apr 2020 13:05:00 GMT"],
        *["20200423T1305", "2020_04_23_13_05", "202004231305", 20200423130500],
        *[UNIX, float(UNIX), str(UNIX), UNIX * 1000, UNIX * 10**6],
        pd.Timestamp("2020-04-23 09:05", tz="America/New_York"),
        datetime(2020, 4, 23, 13, 5),
        cftime.DatetimeGregorian(2020, 4, 23, 13, 5),
    ],
)
def test_spellings(cell):
    assert_array_equal(times({"time": [cell, None]}), [MOMENT, np.datetime64("NaT", "us")])


@pytest.mark.parametrize(
    "columns",
    [
        {"date": ["2020-04-23"], "time": ["13:05"]},
        {"date": [date(2020, 4, 23)], "time": [time(13, 5)]},
        {"date": [20200423], "time": [1305]},
        {"date": ["23.04.2020"], "time": ["130500"]},
        {"date": ["2020-04-23"], "time": [pd.Timedelta("13h5min")]},
        {"date": ["2020-04-23"], "hour": [13], "minute": [5]},
        {"Year": [2020], "Month": [4], "Day": [23], "Hour": [13], "Minute": [5]},
        {"YY": [2020], "MM": [4], "DD": [23], "hh": [13], "mm": [5]},
        {"reportTime": ["2020-04-23 13:05"]},
        {"year": [2020], "doy": [114], "time": ["1:05 pm"]},
        {"time": ["2020-04-21"], "valid_time": ["2020-04-23T13:05"]},
        {"time (UTC+2)": ["2020-04-23 15:05"]},
        {"date": ["2020-04-23"], "time (Europe/Berlin)": ["15:05"]},
        {"time (CET)": ["2020-04-23 13:05Z"]},
        {"time (minutes since 2020-04-23)": [785]},
    ],
)
def test_times_from_several_columns_and_from_headers(columns):
    assert times(columns) == [MOMENT]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.datetimes(datetime(1500, 1, 1), datetime(2400, 1, 1)), min_size=1, max_size=5),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%Y %I:%M:%S.%f %p", "%d %B %Y %H:%M:%S.%f"]),
)
def test_any_date_survives_strftime(moments, pattern):
    found = times({"time": [each.strftime(pattern) for each in moments]}, dayfirst=True)
    assert found.astype("M8[us]").tolist() == moments


def test_the_order_of_day_and_month_is_settled_for_the_whole_column():
    with pytest.raises(XdaError, match=r"'03/04/2020'.*dayfirst=True"):
        times({"date": ["03/04/2020"]})
    with pytest.raises(XdaError, match="dayfirst"):
        times({"date": ["20/11/18"]})
    with pytest.raises(XdaError, match="no date"):
        times({"date": ["13/04/2020", "04/13/2020"]})
    assert times({"date": ["03/04/2020"]}, dayfirst=False) == np.datetime64("2020-03-04")
    assert times({"date": ["03/04/2020", "13/04/2020"]})[0] == np.datetime64("2020-04-03")
    assert times({"date": ["03/04/2020", "4/13/2020"]})[0] == np.datetime64("2020-03-04")


@pytest.mark.parametrize("steps", [[0.05, 0.1], [0, 3], [0, 86400 * 365], [2e8, 3e8]])
@pytest.mark.parametrize("name", ["time", "t"])
def test_model_time_stays_a_number(name, steps):
    found = read_observations(pd.DataFrame({name: steps, "x": 1, "u": 2})).time
    assert found.dtype == np.float64
    assert list(found.values) == steps


def test_units_say_what_numbers_count():
    assert times({"time": [UNIX]}, units={"time": "s"}) == [UNIX]
    assert times({"time": [2020100106]}) == np.datetime64("2020-10-01T06")
    assert times({"unix_time": [86400]}) == np.datetime64("1970-01-02")
    with pytest.raises(XdaError, match="days since 1899-12-30"):
        times({"date": [43944.5]})
    found = times({"date": [43944.5]}, units={"time": "days since 1899-12-30"})
    assert found == np.datetime64("2020-04-23T12")


def test_model_calendars():
    table = pd.DataFrame({"time": ["1990-02-30 06:00"], "lat": 1, "lon": 2, "u": 3})
    with pytest.raises(XdaError, match="calendar='360_day'"):
        read_observations(table)
    found = collect_observations(table, Expected(calendar="360_day"))
    assert found.time.item() == cftime.Datetime360Day(1990, 2, 30, 6)
    assert read_observations(found).identical(found)
    with pytest.warns(XdaWarning, match="no 1990-01-31"):
        found = times({"time": pd.to_datetime(["1990-01-30", "1990-01-31"])}, calendar="360_day")
    assert found[0] == cftime.Datetime360Day(1990, 1, 30)
    assert pd.isna(found[1])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"date": ["2020-01-01"], "time": [13.3]}, "decimal hours"),
        ({"time": ["yesterday"]}, "'yesterday'.*not a time"),
        ({"time": ["2020-01-01 25:00"]}, "no such time of day"),
        ({"time (local)": ["2020-01-01 12:00"]}, "Europe/Berlin"),
        ({"time (moons since 2020-01-01)": [1]}, "Cannot read"),
    ],
)
def test_mistakes(columns, message):
    with pytest.raises(XdaError, match=message):
        times(columns)


@pytest.mark.parametrize(
    ("header", "cell"), [("hhmm", 10), ("HrMn", 10), ("time (HHMM)", 10), ("time (HHMMSS)", 1000)]
)
def test_a_header_says_that_small_numbers_are_just_after_midnight(read_text, header, cell):
    found = read_text(f"lat,lon,date,{header},t\n1,2,2020-04-03,{cell},3\n")
    assert found["time"].values[0] == np.datetime64("2020-04-03T00:10")
