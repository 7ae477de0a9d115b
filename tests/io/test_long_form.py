import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xda import XdaError, XdaWarning, read_observations
from xda.io import collect_observations
from xda.io.request import Expected

nan = np.nan
SURFACE = Expected({"t2m": "air_temperature", "psl": ""}, {"TLAT": "lat", "TLONG": "lon"})


def table(**columns):
    return pd.DataFrame(columns).assign(lat=1.0, lon=2.0)


def names(found):
    return list(found["variable"].values)


def test_wide_rows_keep_their_order_and_a_row_without_values_keeps_its_place():
    source = table(u=[1, nan, nan, 4], v=[2, 3, nan, nan], u_error=[0.1] * 4, station=list("abcd"))
    found = read_observations(source)
    assert names(found) == ["u", "v", "v", "u", "u"]
    assert_array_equal(found.value, [1, 2, 3, nan, 4])
    assert_array_equal(found.error, [0.1, nan, nan, 0.1, 0.1])
    assert "".join(found.station.values) == "aabcd"
    assert found["variable"].attrs == {"inferred": 1}


@pytest.mark.parametrize("name", ["t2m", " T2M", "air_temperature", "Air Temperature"])
def test_the_background_says_what_is_observed(name):
    wide = collect_observations(table(**{name: [1.0], "other": 2}), SURFACE)
    assert (names(wide), wide.other.item(), wide["variable"].attrs) == (["t2m"], 2, {})
    long = collect_observations(table(variable=[name, "other"], value=1), SURFACE)
    assert names(long) == ["t2m", "other"]


def test_doubtful_matches_are_not_made():
    with pytest.raises(XdaError, match=r"'Temp'.*'t2m', 'psl'.*rename="):
        collect_observations(table(Temp=[1]), SURFACE)
    with pytest.raises(XdaError, match="could each be 't2m'"):
        collect_observations(table(T2m=[1], T2M=2), SURFACE)
    twins = Expected({"t": "air_temperature", "t2m": "air_temperature"})
    source = table(variable=["air_temperature"], value=1)
    assert names(collect_observations(source, twins)) == ["air_temperature"]


def test_a_sounding_is_not_taken_for_the_temperature_at_the_surface():
    source = table(variable="T", standard_name="air_temperature", value=1, pressure=[850, 250])
    assert names(collect_observations(source, SURFACE)) == ["T", "T"]
    aloft = Expected({"ta": "air_temperature"}, {"plev": "pressure"})
    assert names(collect_observations(source, aloft)) == ["ta", "ta"]


def test_rename_and_units():
    options = {"rename": {"Temp": "t2m"}, "units": {"t2m": "degC", "pressure": "hPa"}}
    wide = table(**{"Temp (K)": [1.0], "Temp_error": 0.5, "pressure (Pa)": 850})
    long = table(variable=["Temp"], value=1, error=0.5, units="K", pressure=850)
    for found in (read_observations(wide, **options), read_observations(long, **options)):
        assert (names(found), found["units"].item(), found.error.item()) == (["t2m"], "degC", 0.5)
        assert found.pressure.attrs == {"units": "hPa"}


def test_options_may_quote_a_header_in_full():
    found = read_observations(table(**{"T (C)": [1]}), variables="T (C)", units={"T (C)": "K"})
    assert (names(found), found["units"].item()) == (["T"], "K")


def test_unknown_is_no_standard_name():
    source = table(variable=["u10"], standard_name="unknown", value=1)
    assert names(collect_observations(source, Expected({"t2m": "unknown"}))) == ["u10"]


def test_rename_can_swap_and_displace():
    found = read_observations(table(u=[1], U10=2), rename={"lat": "lon", "lon": "lat", "U10": "u"})
    assert (found.lat.item(), found.lon.item(), found.value.item()) == (2, 1, 2)


def test_options_that_name_nothing_are_reported():
    with pytest.warns(XdaWarning, match="Did you mean 't2m'"):
        read_observations(table(t2m=[1]), units={"t2n": "K"})
    with pytest.raises(XdaError, match="'v', which the observations do not hold"):
        read_observations(table(u=[1]), variables=["u", "v"])


def test_variables_chooses_columns_or_rows():
    assert names(read_observations(table(u=[1], pressure=2), variables="pressure")) == ["pressure"]
    assert names(read_observations(table(variable=["u", "v"], value=1), variables=["v"])) == ["v"]


def test_errors_arrive_as_standard_deviations_in_the_units_of_the_value():
    assert read_observations(table(u=[1], u_error_variance=4)).error.item() == 2
    found = read_observations(table(**{"p (Pa)": [1e5], "p_err (hPa)": 2}))
    assert found.error.item() == 200
    with pytest.raises(XdaError, match="per cent"):
        read_observations(table(**{"q (kg/kg)": [0.01], "q_error (%)": 10}))


def test_an_error_column_goes_with_the_name_in_the_same_case():
    found = read_observations(table(t=[1], T=2, T_error=3))
    assert_array_equal(found.error, [nan, 3])


def test_names_with_two_possible_roles():
    levels = Expected({"z": "", "t": "", "pressure": ""}, {"isobaricInhPa": "pressure"})
    found = collect_observations(table(z=[5000], t=250, pressure=500), levels)
    assert (names(found), list(found.pressure.values)) == (["z", "t"], [500, 500])
    found = collect_observations(table(pressure=[1], isobaricInhPa=500), levels)
    assert (names(found), found.pressure.item()) == (["pressure"], 500)
    ring = Expected({"x": ""}, {"i": "x"})
    found = collect_observations(pd.DataFrame({"t": [0.05], "i": 3, "x": 8, "x_error": 1}), ring)
    assert [found[each].item() for each in ("time", "x", "value", "error")] == [0.05, 3, 8, 1]
    source, lorenz = pd.DataFrame({"x": [1], "y": 2, "z": 3}), Expected(dict.fromkeys("xyz", ""))
    assert names(collect_observations(source, lorenz, needs_position=False)) == ["x", "y", "z"]


def test_positions():
    found = collect_observations(pd.DataFrame({"TLAT": [95], "tlong": 400, "t2m": 1}), SURFACE)
    assert (found.lat.item(), found.lon.item()) == (95, 400)
    found = read_observations(table(x=[-999], y=4, u=5, altitude=6))
    assert [found[each].item() for each in ("lat", "x", "y", "altitude")] == [1, -999, 4, 6]
    assert "height" not in found


def test_each_row_has_one_vertical_position():
    source = table(u=1, pressure=[10, nan], depth=[9, 20])
    found = read_observations(source)
    assert_array_equal([found.pressure, found.depth], [[10, nan], [nan, 20]])
    ocean = Expected({"u": ""}, {"lev": "depth"})
    for again in (collect_observations(source, ocean), collect_observations(found, ocean)):
        assert_array_equal(again.depth, [9, 20])
        assert "pressure" not in again


def test_position_and_time_in_the_index():
    source = table(u=[1.0]).set_index(["lat", "lon", pd.DatetimeIndex(["2020-01-02"])])
    found = read_observations(source)
    assert (found.lon.item(), found.time.values[0]) == (2, np.datetime64("2020-01-02"))


def awkward():
    columns = {"T (degC)": pd.array([1, None, 3], "Int64"), "T_error": 0.5, "pressure [Pa]": 9e4}
    columns |= {"a/b": [1, "two", None], "station": pd.Categorical(["01049", "NA", "x"])}
    columns |= {"time": pd.to_datetime(["2020-01-01T06", None, "2020-01-02T00"])}
    return table(**columns, rejected=[True, False, False])


def test_the_input_is_neither_changed_nor_shared():
    source = awkward()
    first = read_observations(source, variables="T")
    pd.testing.assert_frame_equal(source, awkward())
    second = read_observations(first)
    assert not any(np.shares_memory(first[name].values, second[name].values) for name in first)


@pytest.mark.parametrize("rows", [3, 0])
@pytest.mark.parametrize("route", ["itself", "netcdf", "dataframe", "csv"])
def test_reading_the_result_again_changes_nothing(tmp_path, route, rows):
    first = read_observations(awkward(), variables="T").isel(obs=slice(rows))
    first.to_netcdf(tmp_path / "netcdf")
    first.to_dataframe().to_csv(tmp_path / "csv")
    source = {"itself": first, "dataframe": first.to_dataframe()}.get(route, tmp_path / route)
    again = read_observations(source)
    if rows:
        xr.testing.assert_identical(again, first)
    assert again.sizes == {"obs": rows}


def test_several_sources_are_joined_in_the_units_of_the_first():
    first = table(**{"t (K)": [280], "pressure (hPa)": 850, "station": 7})
    second = table(**{"t (degF)": [32], "t_error": 9, "pressure (Pa)": 50000, "station": "01"})
    found = read_observations([first, second.assign(time="2020-01-01"), table(u=[1])])
    assert found.value.values == pytest.approx([280, 273.15, 1])
    assert found.error.values[1] == pytest.approx(5)
    assert_array_equal(read_observations(found.to_dataframe()).pressure, [850, 500, nan])
    assert list(found["units"].values) == ["K", "K", ""]
    assert list(found.station.values) == ["7", "01", ""]
    assert list(np.isnat(found.time.values)) == [True, False, True]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([table(u=[1], pressure_hPa=1), table(u=[1], pressure=1)], {}, "without units"),
        ([table(u=[1], time=0.5), table(u=[1], time="2020-01-01")], {}, "different kinds"),
        ([], {}, "empty"),
        (3, {}, "not int"),
        (table(station=["a"]), {}, "no observed values"),
        (table(a=[1], b=2), {"rename": {"a": "u", "b": "u"}}, "same name"),
        (table(u=[1]), {"units": "K"}, "maps names"),
        (table(u=[1]), {"calendar": "360"}, "Unknown calendar"),
    ],
)
def test_mistakes(source, options, message):
    with pytest.raises(XdaError, match=message):
        read_observations(source, **options)
