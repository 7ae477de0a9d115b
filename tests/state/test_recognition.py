"""Each kind of awkward background, made up and small."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems

LAT, LON = np.meshgrid(np.linspace(40, 48, 9), np.linspace(0, 13, 14), indexing="ij")


@pytest.fixture
def prior():
    return problems.background(members=5)


@pytest.fixture
def table(prior):
    return problems.observations(prior, 12)


def bare(prior):
    return prior.drop_attrs().drop_vars("member")


def assert_same_analysis(state, prior, table, given=None):
    actual = state.xda.analyze(table if given is None else given, radius=300)["temperature"]
    expected = oracle.analyze(prior, table, "letkf", radius=300)["temperature"]
    assert actual.dims == state["temperature"].dims
    np.testing.assert_allclose(actual.values.reshape(expected.shape), expected, atol=1e-6)


@pytest.mark.parametrize(
    "member", ["member", "realization", "number", "ens", "Ensemble", "member_id"]
)
def test_usual_names(prior, table, member):
    assert_same_analysis(bare(prior).rename(member=member, lat="Latitude", lon="LON"), prior, table)


def test_attributes_come_before_names(prior, table):
    assert_same_analysis(prior.rename(member="x", lat="depth", lon="number"), prior, table)


def test_assigned_roles_travel_with_a_dataarray_and_through_a_file(prior, table, tmp_path):
    odd = bare(prior).rename(member="init", lat="a", lon="b")
    assigned = odd.xda.assign_roles(member="init", lat="a", lon="b")
    assigned.to_netcdf(tmp_path / "roles.nc")
    assert odd["a"].attrs == {}
    own_names = table.rename(columns={"lat": "a", "lon": "b"})
    assert_same_analysis(
        xr.load_dataset(tmp_path / "roles.nc", engine="netcdf4"), prior, table, own_names
    )
    assert_same_analysis((assigned["temperature"] * 1).to_dataset(), prior, table)
    with pytest.raises(xda.XdaError, match="Did you mean 'init'"):
        odd.xda.assign_roles(member="inti")
    with pytest.raises(xda.XdaError, match="Did you mean 'member'"):
        odd.xda.assign_roles(members="init")


def curvilinear(prior, lat="nav_lat", lon="nav_lon"):
    flat = prior.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return flat.assign({lat: (("y", "x"), LAT), lon: (("y", "x"), LON)})


def test_positions_stored_as_data_or_in_radians_or_for_each_member(prior, table):
    state = curvilinear(prior)
    assert_same_analysis(state, prior, table)
    radians = {
        name: np.deg2rad(state[name]).assign_attrs(units="radians")
        for name in ("nav_lat", "nav_lon")
    }
    assert_same_analysis(state.assign(radians), prior, table)
    assert_same_analysis(state.broadcast_like(state["temperature"]), prior, table)


def test_two_grids_on_the_same_dimensions_need_the_file_or_the_user_to_choose(prior, table):
    state = curvilinear(prior, "TLAT", "TLONG").assign(
        ULAT=(("y", "x"), LAT + 0.5), ULONG=(("y", "x"), LON)
    )
    with pytest.raises(xda.XdaError, match=r"assign_roles\(lat='TLAT', lon='TLONG'\)"):
        state.xda.analyze(table, radius=300)
    assert_same_analysis(state.xda.assign_roles(lat="TLAT", lon="TLONG"), prior, table)
    state["temperature"].encoding["coordinates"] = "TLONG TLAT"
    assert_same_analysis(state, prior, table)


def test_staggered_variables_are_each_updated_where_they_are(prior, table):
    finer = problems.background(
        {"lat": problems.REGION["lat"], "lon": np.linspace(0, 13, 27)}, 5, ("temperature", "u")
    )
    finer["temperature"] = prior["temperature"].interp(lon=finer["lon"])
    expected = oracle.analyze(finer, table, "letkf", radius=300)["u"][..., 1::2]
    state = prior.assign(u=finer["u"][..., 1::2].rename(lon="lon_u"))
    result = state.xda.assimilate(table, radius=300)
    np.testing.assert_allclose(result["analysis"]["u"], expected, atol=1e-6)
    assert result["diagnostics"]["u_n_obs"].dims == ("lat", "lon_u")


@pytest.mark.parametrize("name", ["letkf", "oi", "cressman"])
@pytest.mark.parametrize("mask", ["mask_rho", "wet"])
def test_land_in_a_mask_neither_leaks_nor_changes(prior, table, mask, name):
    wet = xr.DataArray((LAT + LON) % 3 > 0, dims=("lat", "lon"))
    state = prior.where(wet, -999).assign({mask: wet * 0.99999 + 1e-6})
    state = state.xda.assign_roles(mask="wet") if mask == "wet" else state
    options = problems.METHODS[name] | ({"inflation": 1.2} if name == "letkf" else {})
    expected = oracle.analyze(prior.where(wet), table, **options).fillna(-999)
    for each in (state, state.chunk(lon=5)):
        problems.assert_close(each.xda.analyze(table, **options), expected, prior)


def test_a_grid_that_moves_is_followed(prior, table):
    state = curvilinear(prior, "XLAT", "XLONG").expand_dims(Time=2).set_coords(["XLAT", "XLONG"])
    state = state.assign_coords(
        XLAT=(("Time", "y", "x"), [LAT, LAT + 20]), XLONG=(("Time", "y", "x"), [LON, LON])
    )
    state["Times"] = ("Time", np.array(["2005-08-28_12:00:00", "2005-08-28_15:00:00"], "S"))
    later = table.assign(lat=table["lat"] + 20)
    actual = state.xda.analyze(later.assign(time="2005-08-28 15:00"), radius=300)["temperature"]
    expected = oracle.analyze(
        prior.assign_coords(lat=prior["lat"] + 20), later, "letkf", radius=300
    )
    np.testing.assert_array_equal(actual[0], prior["temperature"])
    np.testing.assert_allclose(actual[1], expected["temperature"], atol=1e-6)


def test_blank_coordinates_leave_their_variables_alone(prior, table):
    blank = dict.fromkeys(("lat_u", "lon_u"), (("eta_u", "xi_u"), 0 * LAT))
    state = prior.assign(
        u=(("member", "eta_u", "xi_u"), prior["temperature"].values)
    ).assign_coords(blank)
    with pytest.warns(xda.XdaWarning, match="'u' cannot be placed"):
        assert state.xda.analyze(table, radius=300)["u"].equals(state["u"])


def test_a_grid_mapping_alone_places_the_grid(prior, table):
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 90.0}
    state = (
        bare(prior)
        .rename(lat="rlat", lon="rlon")
        .assign(crs=((), 0, pole | {"grid_north_pole_longitude": 210.0}))
    )
    state["temperature"].attrs["grid_mapping"] = "crs"
    assert_same_analysis(state, prior, table, table.assign(lon=table["lon"] + 30))
    assert_same_analysis(state, prior, table, table.rename(columns={"lat": "rlat", "lon": "rlon"}))
    with pytest.raises(xda.XdaError, match="grid_mapping"):
        state["temperature"].xda.analyze(table, radius=300)


def test_a_list_of_stations(prior, table):
    on_nodes = table.round({"lat": 0, "lon": 0})
    assert_same_analysis(prior.stack(station=("lat", "lon"), create_index=False), prior, on_nodes)
    assert_same_analysis(prior.stack(station=("lat", "lon")), prior, on_nodes)


def test_a_single_column(prior, table):
    here = table[:2].assign(lat=44.0, lon=5.0)
    actual = prior.sel(lat=44, lon=5).xda.analyze(here, radius=300)["temperature"]
    np.testing.assert_allclose(
        actual, oracle.analyze(prior, here, "letkf", radius=300)["temperature"][:, 4, 5], atol=1e-6
    )


def test_in_a_box_distance_has_three_dimensions_and_its_units():
    axes = {name: (name, np.arange(5) * 100.0, {"units": "m"}) for name in "zyx"}
    state = xr.Dataset({"c": (("z", "y", "x"), np.zeros((5, 5, 5)))}, axes)
    table = pd.DataFrame({"x": [100.0], "y": [200.0], "z": [300.0], "c": [1.0]})
    distance = np.sqrt((state["z"] - 300) ** 2 + (state["y"] - 200) ** 2 + (state["x"] - 100) ** 2)
    for length in ("150 m", 0.15):
        actual = state.xda.analyze(
            table, "oi", length_scale=length, background_error=1, obs_error=1
        )
        np.testing.assert_allclose(actual["c"], np.exp(-0.5 * (distance / 150) ** 2) / 2)
    with pytest.raises(xda.XdaError, match="no length units"):
        state.drop_attrs().xda.analyze(table, "cressman", radius="1 km")


def test_a_periodic_index_with_no_coordinate():
    state = xr.Dataset({"x": ("i", np.zeros(10))}).xda.assign_roles(x="i", periodic=True)
    actual = state.xda.analyze(pd.DataFrame({"i": [9.5], "x": [2.0]}), "cressman", radius=2)
    np.testing.assert_array_equal(actual["x"], [2, 2, 0, 0, 0, 0, 0, 0, 2, 2])


def test_describe_prints_and_returns_what_was_recognised(prior, capsys):
    text = prior.expand_dims(plev=[85000.0, 50000]).assign(count=3).xda.describe()
    assert capsys.readouterr().out == f"{text}\n"
    for words in ("5 along member", "lon: 0 to 13", "pressure 85000 to 50000", "left alone count"):
        assert words in text


def test_true_positions_come_before_nominal_ones(prior, table):
    north, east = ({"units": f"degrees_{each}"} for each in ("north", "east"))
    nominal = prior.rename(lat="yh", lon="xh").assign_coords(
        yh=("yh", prior["lat"].values + 2, north)
    )
    state = nominal.assign(geolat=(("yh", "xh"), LAT, north), geolon=(("yh", "xh"), LON, east))
    assert_same_analysis(state, prior, table)
    state["other"] = state["temperature"].copy()
    state["other"].encoding["coordinates"] = "geolon geolat"
    assert_same_analysis(state.xda.assign_roles(lat="geolat", lon="geolon"), prior, table)
    nominally = state.xda.assign_roles(lat="yh", lon="xh").xda.observe(
        table.assign(lat=table["lat"] + 2)
    )
    np.testing.assert_allclose(nominally.T, oracle.observe(prior, table))


@pytest.mark.parametrize("mark", [0, -999, 1e20])
def test_land_stored_as_a_number_is_warned_of(prior, table, mark):
    with pytest.warns(xda.XdaWarning, match="If that marks land"):
        prior.where(prior["lon"] < 7, mark).xda.analyze(table, "cressman", radius=300)
