import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from tests.problems import statuses

EVERY_METHOD = pytest.mark.parametrize("options", problems.METHODS.values(), ids=problems.METHODS)


@pytest.fixture
def prior():
    return problems.background(members=6)


@pytest.fixture
def table(prior):
    return problems.observations(prior, 10)


@EVERY_METHOD
@pytest.mark.parametrize("chunks", [None, {"lat": 4}])
def test_with_nothing_to_use_the_background_comes_back(prior, table, options, chunks, tmp_path):
    state = prior if chunks is None else prior.chunk(chunks)
    for useless in (table[:0], table.assign(lat=-30.0), table.assign(value=np.nan)):
        with pytest.warns(xda.XdaWarning, match="no observations|None is left"):
            result = state.xda.assimilate(useless, **options).compute()
        xr.testing.assert_identical(result["analysis"].to_dataset(), prior)
        assert not result["observations"]["used"].any()
    result.to_netcdf(tmp_path / "result.nc")


@pytest.mark.parametrize("method", ["cressman", "barnes", "oi", "3dvar", "hybrid", "letkf"])
def test_with_nothing_to_use_no_option_needs_estimating(prior, table, method):
    for useless in (table[:0], table.assign(lat=-30.0)):
        with pytest.warns(xda.XdaWarning, match="no observations|None is left"):
            xr.testing.assert_equal(prior.xda.analyze(useless, method), prior)


@EVERY_METHOD
def test_a_single_observation_and_duplicates(prior, table, options):
    problems.check(prior, table[:1], **options)
    problems.check(
        prior, problems.joined(table, table[:3], table[:3].assign(value=11.0)), **options
    )


@pytest.mark.parametrize(
    "options", problems.ENSEMBLE_METHODS.values(), ids=problems.ENSEMBLE_METHODS
)
def test_zero_spread_changes_nothing(prior, table, options):
    flat = prior.isel(member=[0] * 6).assign_coords(member=prior["member"])
    with pytest.warns(xda.XdaWarning, match="members do not differ"):
        xr.testing.assert_identical(flat.xda.analyze(table, inflation=1.3, **options), flat)


def test_zero_spread_needs_no_radius(prior, table):
    flat = prior.isel(member=[0] * 6).assign_coords(member=prior["member"])
    with pytest.warns(xda.XdaWarning, match="members do not differ"):
        xr.testing.assert_equal(flat.xda.analyze(table), flat)


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_a_gap_in_one_member_stays_and_does_not_spread(prior, table, hole):
    table.loc[0, ["lat", "lon"]] = 44.3, 5.4
    prior["temperature"][2, 4, 5] = np.nan
    expected = oracle.analyze(prior, table, "letkf", radius=400, inflation=1.1)
    prior["temperature"][2, 4, 5] = expected["temperature"][2, 4, 5] = hole
    actual = prior.xda.analyze(table, radius=400, inflation=1.1)
    np.testing.assert_allclose(actual["temperature"], expected["temperature"], atol=1e-6)
    xr.testing.assert_equal(actual.isel(lat=4, lon=5), prior.isel(lat=4, lon=5))


def test_each_dropped_observation_has_its_reason(prior, table):
    prior["temperature"][:, :2, :2] = np.nan
    table.loc[0, "value"], table.loc[1, "lat"], table.loc[2, "lon"] = np.inf, 123.0, np.nan
    table.loc[3, "lon"], table.loc[4, ["lat", "lon"]] = 100.0, (40.5, 0.5)
    with pytest.warns(xda.XdaWarning, match="Dropped") as caught:
        result = prior.xda.assimilate(table, radius=300)
    expected = ["missing_value", "invalid_position", "invalid_position", "outside_grid", "masked"]
    assert statuses(result) == expected + ["used"] * 5
    assert "2 invalid position" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "lektf"}, "Did you mean 'letkf'"),
        ({"raduis": 300}, "Did you mean 'radius'"),
        ({"method": "etkf", "radius": 300}, "etkf has no option 'radius'"),
        *[({"radius": bad}, "positive number") for bad in (0, -5, "-3 km", np.nan, "far", True)],
        ({"radius": "6 h"}, "not a length"),
        ({"method": "cressman", "radius": [300, 0]}, "positive number"),
        ({"method": "cressman", "radius": None}, "needs a radius"),
        ({"inflation": 0}, "inflation must be a positive"),
        ({"obs_error": -1}, "obs_error must be a positive"),
        ({"obs_error": {"tempratur": 1}}, "Did you mean 'temperature'"),
        ({"variables": ["wind"]}, "no variable with a position"),
        ({"taper": "cosine"}, "no taper"),
        ({"taper": lambda share: 0.5 - share}, "negative weight"),
        ({"times": "both"}, "times cannot be"),
        ({"seed": 1.5}, "whole number"),
        ({"qc": ["budy"]}, "Did you mean 'buddy'"),
        ({"bounds": {"temperature": (1, 0)}}, "lowest and highest"),
        ({"method": "oi", "length_scale": 50, "background_error": -1}, "background_error must be"),
        (
            {"method": "oi", "length_scale": 50, "background_error": 1, "correlation": "x"},
            "no correlation",
        ),
    ],
)
def test_a_wrong_option_names_its_cure(prior, table, options, words):
    with pytest.raises(xda.XdaError, match=words):
        prior.xda.analyze(table, **options)


def test_method_objects_check_their_options_too():
    with pytest.raises(xda.XdaError, match="Did you mean 'radius'"):
        xda.LETKF(raduis=3)


@pytest.mark.parametrize("error", [np.nan, 0.0, -1.0, np.inf])
def test_errors_must_be_positive_where_they_are_needed(prior, table, error):
    table.loc[4, "error"] = error
    with pytest.raises(xda.XdaError, match=r"Observation 4 .* obs_error"):
        prior.xda.analyze(table, radius=300)
    problems.check(prior, table, "letkf", radius=300, obs_error=0.4)
    expected = oracle.analyze(prior, table.assign(error=1.0), "cressman", radius=300)
    problems.assert_close(prior.xda.analyze(table, "cressman", radius=300), expected, prior)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda ds: ds.isel(member=[0]), "at least two members"),
        (lambda ds: ds.isel(member=0), r"assign_roles\(member"),
        (lambda ds: ds.rename(temperature="t2m"), "no variable 'temperature'"),
        (lambda ds: ds.expand_dims(height=[0.0, 100]), "no vertical position"),
        (lambda ds: ds.expand_dims(band=["a", "b"]), "varies along 'band'"),
        (lambda ds: ds.expand_dims(time=pd.date_range("2020", periods=2)), "have no time"),
        (
            lambda ds: ds.drop_vars(["lat", "lon"]).rename(lat="a", lon="b"),
            "No variable has a position",
        ),
        (lambda ds: ds.sel(lat=slice(48, 40)), "empty along 'lat'"),
        (lambda ds: ds.astype(bool), "No variable has a position"),
        (
            lambda ds: ds.assign(temperature=ds["temperature"].assign_attrs(scale_factor=2)),
            "decode_cf",
        ),
    ],
)
def test_an_unfit_background_names_its_cure(prior, table, change, words):
    with pytest.raises(xda.XdaError, match=words):
        change(prior).xda.analyze(table, radius=300)


def test_a_dense_solve_past_the_limit_is_refused_with_the_alternative(prior):
    table = problems.observations(prior, 30_000)
    with pytest.raises(xda.XdaError, match=r"limit is 20,000.*max_obs"):
        prior.xda.analyze(table, "oi", length_scale=100, background_error=1, max_obs=None)


def test_packed_input_is_saved_without_wrapping(prior, table, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1.3e-4, "add_offset": 10.0, "_FillValue": -32767}
    prior["temperature"].attrs["valid_range"] = np.array([-32000, 32000], np.int16)
    prior.to_netcdf(tmp_path / "in.nc", encoding={"temperature": packing})
    packed = xr.load_dataset(tmp_path / "in.nc", engine="netcdf4")
    analysis = packed.xda.analyze(table.assign(value=40.0), "cressman", radius=300)
    analysis.to_netcdf(tmp_path / "out.nc")
    assert analysis["temperature"].max() > 30
    assert "valid_range" not in analysis["temperature"].attrs
    assert packed["temperature"].encoding["dtype"] == "int16"
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc", engine="netcdf4"), analysis)


def test_an_estimate_is_logged_and_recorded_so_that_the_run_can_be_repeated(prior, table, caplog):
    with caplog.at_level(logging.INFO, "xda"):
        first = prior.xda.analyze(table)
    assert "radius" in caplog.text
    again = prior.xda.analyze(table, radius=first.attrs["xda_radius"])
    xr.testing.assert_equal(again, first)
    assert "xda_radius" not in first.xda.analyze(table, radius=300).attrs


def test_a_result_survives_saving_with_its_other_columns(prior, table, tmp_path):
    table = table.assign(station=[f"=0{n}<b>" for n in range(10)], status="ok")
    result = prior.xda.assimilate(table, radius=300, taper=lambda share: 1 - share)
    result.to_netcdf(tmp_path / "result.nc")
    with xr.open_datatree(tmp_path / "result.nc", engine="netcdf4") as saved:
        xr.testing.assert_equal(saved, result)
        assert set(saved.children) == {"analysis", "observations", "diagnostics"}
        assert saved.attrs["xda_format_version"] == 1
        assert list(saved["observations"]["station"]) == list(table["station"])
        assert list(saved["observations"]["input_status"]) == ["ok"] * 10


def test_a_dataarray_gives_a_dataarray(prior, table):
    expected = oracle.analyze(prior, table, "letkf", radius=300)["temperature"]
    named = prior["temperature"].assign_attrs(units="K")
    actual = named.xda.analyze(table, xda.LETKF(radius=100), radius=300)
    assert (actual.name, actual.attrs) == ("temperature", {"units": "K"})
    np.testing.assert_allclose(actual, expected, atol=1e-6)
    nameless = named.rename(None).xda.analyze(table.drop(columns="variable"), radius=300)
    assert nameless.name is None
    np.testing.assert_array_equal(nameless, actual)
