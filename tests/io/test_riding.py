"""Columns that a method or an operator reads, with or without further dimensions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xda import XdaError, read_observations
from xda.io import collect_observations
from xda.io.request import Expected, expected_by
from xda.state.space import recognise

AXES = {"lat": "lat", "lon": "lon", "level": "pressure"}
OZONE = Expected({"ozone_column": ""}, AXES, riding=("kernel", "prior", "prior_column"))
KERNEL = np.arange(12.0).reshape(4, 3)
STATION = pd.DataFrame({"lat": [1.0], "lon": 2.0, "ozone_column": 250.0})


def retrievals():
    return xr.Dataset(
        {
            "ozone_column": ("sounding", [300.0, 310, 320, 330]),
            "lat": ("sounding", [0.0, 10, 20, 30]),
            "lon": ("sounding", [5.0, 6, 7, 8]),
            "kernel": (("sounding", "level"), KERNEL),
            "prior": (("level", "sounding"), -KERNEL.T, {"units": "DU"}),
            "prior_column": ("sounding", [1.0, 2, 3, 4]),
            "unwanted": (("sounding", "level"), KERNEL),
        },
        {"level": ("level", [800.0, 500, 100], {"units": "hPa"})},
    )


def riding(table, *names, coordinates=AXES):
    return collect_observations(table, Expected({"ozone_column": ""}, coordinates, riding=names))


def test_expected_by_passes_the_names_on():
    field = xr.Dataset({"t": (("lat", "lon"), np.ones((2, 2)))}, {"lat": [0, 1], "lon": [0, 1]})
    assert expected_by(recognise(field), (), ["kernel"]).riding == ("kernel",)


@pytest.mark.parametrize("in_file", [False, True])
def test_profiles_ride_along_and_their_levels_place_nothing(in_file, tmp_path):
    retrievals().to_netcdf(tmp_path / "retrievals.nc")
    found = collect_observations(tmp_path / "retrievals.nc" if in_file else retrievals(), OZONE)
    assert set(found) == {"variable", "value", "error", "lat", "lon", *OZONE.riding}
    assert found.kernel.dims == found.prior.dims == ("obs", "level")
    assert_array_equal(found.kernel, KERNEL)
    assert_array_equal(found.prior, -KERNEL)
    assert_array_equal(found.prior_column, [1, 2, 3, 4])
    assert found.prior.attrs == {"units": "DU"}
    xr.testing.assert_identical(found.level, retrievals().level)


@pytest.mark.parametrize("others", [[], [STATION.assign(pressure=700.0)]])
def test_a_long_form_is_read_as_itself(others):
    once = collect_observations([retrievals(), *others], OZONE)
    xr.testing.assert_identical(collect_observations(once, OZONE), once)


def test_a_swath_loses_the_profiles_of_its_empty_pixels():
    swath = retrievals().coarsen(sounding=2).construct(sounding=("scan", "pixel"))
    swath["ozone_column"][0, 1] = np.nan
    swath["kernel"] = swath.kernel.transpose("pixel", "level", "scan")
    found = collect_observations(swath, OZONE)
    assert_array_equal(found.lat, [0, 20, 30])
    assert_array_equal(found.kernel, KERNEL[[0, 2, 3]])


def test_one_sounding_and_one_kernel_for_all():
    assert_array_equal(
        collect_observations(retrievals().isel(sounding=1), OZONE).kernel, KERNEL[[1]]
    )
    shared = retrievals().assign(kernel=("level", KERNEL[1]))
    assert_array_equal(collect_observations(shared, OZONE).kernel, KERNEL[[1, 1, 1, 1]])


def test_sources_without_the_column_have_nan():
    found = collect_observations([STATION, retrievals(), retrievals().drop_vars("kernel")], OZONE)
    gap = np.full((1, 3), np.nan)
    assert_array_equal(found.kernel, np.vstack([gap, KERNEL, *[gap] * 4]))
    assert_array_equal(found.prior, np.vstack([gap, -KERNEL, -KERNEL]))
    assert_array_equal(found.level, [800, 500, 100])


@pytest.mark.parametrize(
    "other",
    [
        retrievals().isel(level=[0, 1]),
        retrievals().isel(level=[2, 1, 0]),
        retrievals().drop_vars("level").isel(level=[0, 1]),
        STATION.assign(kernel=1.0),
    ],
)
def test_sources_on_other_levels_are_refused(other):
    with pytest.raises(XdaError, match="differ in the dimensions or the levels"):
        collect_observations([retrievals(), other], OZONE)


def test_the_pressures_of_a_kernel_are_no_position():
    source = retrievals().assign(pressure=(("sounding", "level"), KERNEL + 1))
    assert_array_equal(riding(source, "pressure").pressure, KERNEL + 1)
    assert_array_equal(
        riding(source.set_coords("pressure"), "kernel").coords["pressure"], KERNEL + 1
    )
    with pytest.raises(XdaError, match="have their own 'pressure'"):
        riding(source.assign(pres=("sounding", [1.0, 2, 3, 4])), "pressure")


@pytest.mark.parametrize("name", ["sigma", "ozone_column_error", "Ozone_Column", "deph"])
def test_a_riding_column_is_no_value_error_or_position(name):
    found = riding(STATION.assign(**{name: 7.0}), name)
    assert set(found) == {"variable", "value", "error", "lat", "lon", name}
    assert_array_equal([found.value, found.error, found[name]], [[250], [np.nan], [7]])


def test_a_riding_column_still_places_what_nothing_else_would():
    table = STATION.rename(columns={"lat": "latitude"}).assign(depth=3.0, date="2020-04-03")
    found = riding(table, "latitude", "depth", "date")
    assert (found.lat.item(), found.depth.item(), found.date.item()) == (1, 3, "2020-04-03")
    assert found.time.values[0] == np.datetime64("2020-04-03")


def test_read_observations_keeps_the_profiles_that_are_listed_as_ancillary():
    source = retrievals()
    assert dict(read_observations(source, variables="ozone_column").sizes) == {"obs": 4}
    source.ozone_column.attrs["ancillary_variables"] = "kernel prior"
    found = read_observations(source, variables="ozone_column")
    xr.testing.assert_identical(found, collect_observations(source, OZONE))
