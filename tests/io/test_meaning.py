"""What a file says about its values is used or named, and no column has a role by default."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xda import XdaError, XdaWarning, read_observations
from xda.io import collect_observations
from xda.io.request import Expected

nan = np.nan
DOWN = {"standard_name": "depth", "units": "m", "positive": "down"}
OCEAN = Expected({"t": ""}, {"lat": "lat", "lon": "lon", "lev": "depth"})


def table(**columns):
    return pd.DataFrame(columns).assign(lat=41.0, lon=11.0)


def points(**columns):
    size = max(np.size(values) for values, _ in columns.values())
    columns = {"lat": (41.0, {}), "lon": (11.0, {})} | columns
    return xr.Dataset({k: ("n", np.resize(v, size), attrs) for k, (v, attrs) in columns.items()})


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ('T[unit="K"]', "K"),
        ("T (in °C)", "°C"),
        ("temperature_C", "C"),
        ("Dew point F", "F"),
        ("T/K", "K"),
        ("mixing ratio_g/kg", "g/kg"),
        ("wind_kt", "kt"),
        ("precip_in", "in"),
        ("slp_hPa", "hPa"),
        ("Temp, °F (LGR S/N: 123)", "°F"),
        ("T (K) max", "K"),
        ("TA_F", ""),
        ("temp_2_m", ""),
        ("snow_10_cm", ""),
        ("T 850 hPa", ""),
        ("vitamin_c", ""),
    ],
)
def test_units_in_a_header(header, unit):
    found = read_observations(table(**{header: [1.0]}))
    assert (found["units"].item() if "units" in found else "") == unit


def test_letters_that_count_sensors_are_no_units():
    assert "units" not in read_observations(table(temp_a=[1], temp_b=2, temp_c=3))


def test_an_error_is_named_after_a_header_without_its_units():
    assert read_observations(table(temp_C=[1], temp_error=0.5)).error.item() == 0.5


def test_units_that_cannot_be_used_are_named():
    with pytest.warns(XdaWarning, match="'mm/6h acc'"):
        read_observations(table(**{"P (mm/6h acc)": [1]}), rename={"P (mm/6h acc)": "tp"})
    with pytest.warns(XdaWarning, match="whose units"):
        read_observations(table(t=[1], units="K", u=2))


@pytest.mark.parametrize(
    "text",
    [
        '"Date Time, GMT+02:00"\n2020-04-23 15:00',
        "time UTC+2\n2020-04-23 15:00",
        "time_cest\n2020-04-23 15:00",
        "Local time (UTC-05:30)\n2020-04-23 07:30",
        "Date (dd/mm/yyyy hh:mm EST)\n23/04/2020 08:00",
        "time Europe/Berlin\n2020-04-23 15:00",
        "time_local,time_utc\n2020-04-23 15:00,2020-04-23 13:00",
        "Date Local,Time Local,Date GMT,Time GMT\n2020-04-24,01:00,2020-04-23,13:00",
        "date,hour_CET\n2020-04-23,14",
        "time,timezone\n2020-04-23 15:00,CEST",
        "datetime,tz_cd\n2020-04-23 09:00,EDT",
        "local time,zone\n2020-04-23 15:00,Europe/Berlin",
        "time,utc_offset\n2020-04-23 18:30,5.5",
        "time,utc_offset\n2020-04-23 18:30,+05:30",
        "time,utc_offset_seconds\n2020-04-23 15:00,7200",
        "time,timezone\n2020-04-23T13:00Z,CEST",
        "date,time,timezone\n2020-04-23,15:00+02:00,CEST",
        "time_utc,timezone\n2020-04-23 13:00,CEST",
        "unix_time,timezone\n1587646800,CEST",
        "# Time zone: UTC+2\n|time\n2020-04-23 15:00",
        "All times are in CEST\n|time\n2020-04-23 15:00",
        "# Exported at this time: 2021-01-01 10:00:00 EST\n|time\n2020-04-23 13:00",
    ],
)
def test_a_zone_counts_once_wherever_it_is_stated(read_text, text):
    title, _, text = text.rpartition("|")
    header, row = text.split("\n")
    found = read_text(f"{title}lat,lon,t,{header}\n41,11,280,{row}\n")
    for each in (found, read_observations(found), read_observations(found.to_dataframe())):
        assert_array_equal(each.time, [np.datetime64("2020-04-23T13:00")])


def test_each_row_has_its_zone_and_a_bare_date_has_none():
    found = read_observations(table(t=1, time="2020-04-23 15:00", tz=["EST", "CET", "EST"]))
    assert list(found.time.dt.hour) == [20, 14, 20]
    found = read_observations(table(t=[1], date="2020-04-23", tz="CET"))
    assert found.time.values[0] == np.datetime64("2020-04-23")


@pytest.mark.parametrize(
    "columns", [{"Local time": "2020-04-23 15:00"}, {"time": "2020-04-23 15:00", "tz": "CST"}]
)
def test_a_doubtful_zone_is_named_and_can_be_given(columns):
    with pytest.warns(XdaWarning, match="time zone.*could be several"):
        read_observations(table(t=[1], **columns))
    for zone, hour in (("UTC-6", 21), ("UTC", 15)):
        assert read_observations(table(t=[1], **columns), units={"time": zone}).time.dt.hour == hour


@pytest.mark.parametrize(
    ("header", "cell"), [("dd:mm:yyyy", "04:03:2021"), ("MM/DD/YYYY", "03/04/2021")]
)
def test_a_header_gives_the_order_of_a_date(header, cell):
    found = read_observations(table(t=[1], **{f"Date({header})": cell}))
    assert found.time.values[0] == np.datetime64("2021-03-04")


@pytest.mark.parametrize(
    "title",
    [
        "# Lat: 41.5, Lon: -11\n# Units: degF\n# Missing value: -77\n",
        "LATITUDE = 41°30'N\nLONGITUDE = 11 W\nt: air temperature (degF)\nNODATA = -77\n",
        "Latitude,41.5\nLongitude,-11\nUnit,degF\nFill value,-77\n",
        "lat,lon,elevation\n41.5,-11,3\n\n# t:units : degF\n# t:_FillValue : -77\n",
    ],
)
def test_lines_above_the_header(read_text, title):
    found = read_text(title + "date,t\n2020-01-01,50\n2020-01-02,-77\n")
    assert_array_equal([found.lat, found.lon, found.value], [[41.5] * 2, [-11] * 2, [50, nan]])
    assert found["units"].values[0] == "degF"


def test_a_title_does_not_place_rows_that_have_places(read_text):
    with pytest.raises(XdaError, match="no position"):
        read_text("Lat: 41, Lon: 11\nship_lat,ship_lon,t\n1,2,3\n")


def test_an_error_goes_with_the_variable_whose_units_it_has():
    source = points(sst=(1, {"units": "degC"}), ice=(2, {"units": "%"}), err=(3, {"units": "K"}))
    assert_array_equal(read_observations(source).error, [3, nan])
    assert np.isnan(read_observations(source, variables="ice").error)


def test_an_error_goes_with_the_variable_that_lists_or_means_it():
    listed = points(u=(1, {}), v=(2, {"ancillary_variables": "error"}), error=(3, {}))
    meant = points(
        u=(1, {"standard_name": "eastward_wind"}),
        v=(2, {"standard_name": "northward_wind"}),
        error=(3, {"standard_name": "northward_wind standard_error"}),
    )
    for source in (listed, meant):
        assert_array_equal(read_observations(source).error, [nan, 3])


def test_an_error_that_may_not_be_everyones_is_pointed_out():
    assert_array_equal(read_observations(table(u=[1], v=2, error=3)).error, [3, 3])
    with pytest.warns(XdaWarning, match="between.*'t_error'"):
        read_observations(table(t=[1], error=3, rh=2))
    with pytest.warns(XdaWarning, match="units differ"):
        read_observations(table(**{"t (K)": [1], "p (hPa)": 2, "error": 3}))


@pytest.mark.parametrize("name", ["depth", "DEPTH", "h"])
@pytest.mark.parametrize(
    "attrs", [{"standard_name": "sea_floor_depth_below_geoid"}, {"long_name": "Bottom depth"}]
)
def test_the_sea_floor_is_not_the_depth_of_a_sample(name, attrs):
    source = points(t=(5.0, {}), **{name: (900.0, {"units": "m", "positive": "down", **attrs})})
    for each in (source, read_observations(source)):
        found = collect_observations(each, OCEAN)
        assert found.value.item() == 5
        assert "depth" not in found


@pytest.mark.parametrize("name", ["pressure (dbar)", "Sample depth"])
def test_a_depth_below_every_sample_is_the_sea_floor(name):
    with pytest.warns(XdaWarning, match="sea floor"):
        found = read_observations(table(t=1, depth=900, **{name: [10, 100, 500]}))
    found = collect_observations(found, OCEAN)
    assert_array_equal(found["pressure" if "dbar" in name else "depth"], [10, 100, 500])


def test_a_depth_that_follows_the_pressure_is_kept():
    for depth, pressure in (([10, 99], [10, 100]), ([50, 50], [50, 51]), ([4000] * 2, [990, 1020])):
        found = collect_observations(table(t=1, depth=depth, pressure=pressure), OCEAN)
        assert_array_equal(found.depth, depth)


def test_values_along_a_beam_at_one_depth_are_pointed_out():
    source = xr.Dataset(
        {"u": (("time", "range"), np.ones((2, 3))), "depth": ("time", [80.0, 81], DOWN)},
        {"lat": 1.0, "lon": 2.0, "time": [0, 1], "range": ("range", [1, 2, 3], {"units": "m"})},
    )
    with pytest.warns(XdaWarning, match="along 'range'"):
        read_observations(source)


def test_the_reader_explains_itself(read_text, capsys):
    text = "Title\nid;Lat;lon;T (K);T_err;T_qc;note\n1;2;3;4;0,5;bad;x\n"
    read_text(text, explain=True)
    first, *lines = capsys.readouterr().out.splitlines()
    assert "';'" in first and "line 2" in first
    assert dict(line.split(maxsplit=1) for line in lines) == {
        "id": "rides along",
        "Lat": "lat, by its name",
        "lon": "lon, by its name",
        "T": "values of 'T' in 'K', as numbers with no other role",
        "T_err": "the error of 'T'",
        "T_qc": "a flag; rejects 1 of 'T'",
        "note": "rides along",
    }
    read_observations(points(t=([1, 2], {})).assign(spectrum=("band", [1, 2])), explain=True)
    assert capsys.readouterr().out.split()[-2:] == ["spectrum", "ignored"]
    assert_allclose(read_text(text).error, 0.5)
    assert capsys.readouterr().out == ""


def test_one_name_in_two_forms_of_unicode_is_one_variable():
    found = read_observations(table(variable=["höhe", "ho\u0308he"], value=1))
    assert list(found["variable"].values) == ["höhe"] * 2


def test_times_that_may_be_a_spreadsheets_days_are_pointed_out():
    with pytest.warns(XdaWarning, match="1899-12-30"):
        read_observations(table(t=[1], time=43946.25))
    assert read_observations(table(t=[1], time=43946.25), units={"time": "1"}).time == 43946.25


def test_minutes_called_mm_beside_a_month_of_another_name():
    found = read_observations(table(t=[1], yr=2021, mon=3, day=4, hh=6, mm=30))
    assert_array_equal(found.time, [np.datetime64("2021-03-04T06:30")])


def test_a_hemisphere_that_is_stated_twice_counts_once(read_text):
    assert read_text("lat (°S),lon (°W),t\n33,70,3\n")["lon"].item() == -70
    with pytest.warns(XdaWarning, match="same twice"):
        found = read_text("lat (°S),lon (°W),t\n33S,-70,3\n")
    assert (found["lat"].item(), found["lon"].item()) == (-33, -70)
