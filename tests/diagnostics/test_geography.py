"""Coasts, projections and profiles."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from matplotlib.figure import Figure

from tests import oracle, problems
from xda import diagnostics
from xda.diagnostics import coasts, profiles
from xda.diagnostics.maps import maps_of
from xda.diagnostics.result import opened

OI = {"length_scale": 100, "background_error": 1, "obs_error": 1}
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
}


@pytest.mark.parametrize("span", [500, 5000, 20000])
def test_coasts_pass_known_capes_and_do_not_cut_through_land(span):
    lat, lon = coasts.shores(span)
    for cape in (37.02, -8.99), (-34.83, 20.0), (8.08, 77.55):  # St Vincent, Agulhas, Comorin
        assert np.nanmin(np.hypot(lat - cape[0], lon - cape[1])) < span / 20000 + 0.05
    assert np.nanmin(lat) > -86
    assert not ((np.abs(lon[1:]) == 180) & (np.abs(lon[:-1]) == 180)).any()


def test_maps_are_drawn_without_the_package_of_coasts(monkeypatch):
    monkeypatch.setattr(coasts, "_PACKAGE", "no_such_package")
    prior = problems.background()
    result = prior.xda.assimilate(problems.observations(prior), "etkf")
    assert len(diagnostics.plot_maps(result).axes[0].lines[0].get_xdata()) == 0


def drawn(prior, place):
    table = pd.DataFrame({"lat": [place[0]], "lon": [place[1]], "t": 2.0})
    with opened(prior.xda.assimilate(table, "oi", **OI)) as result:
        maps, axes = (
            maps_of(result, None, None, None, zoom=False, for_page=True),
            Figure().subplots(),
        )
        maps.draw(axes, maps.panels[1])
    return axes


def test_the_page_shows_a_grid_in_its_own_projection():
    nodes = np.linspace(-2e6, 2e6, 81)
    coords = {axis: (axis, nodes, {"units": "m"}) for axis in "xy"} | {"crs": ((), 0, POLAR)}
    prior = xr.Dataset({"t": (("y", "x"), np.zeros((81, 81)), {"grid_mapping": "crs"})}, coords)
    to_plane = pyproj.Proj(proj="stere", lat_0=90, lat_ts=70, lon_0=-45, ellps="WGS84")
    axes = drawn(prior, to_plane(1e6, -5e5, inverse=True)[::-1])
    image = axes.images[0].get_array()
    assert np.ma.count_masked(image) == 0  # in degrees, the corners would be blank
    row, column = np.argwhere(image == image.max()).mean(axis=0) / image.shape
    assert (column, row) == pytest.approx((0.75, 0.375), abs=0.01)
    coast = axes.lines[0].get_xydata() - to_plane(-33.37, 83.65)  # Cape Morris Jesup
    assert np.nanmin(np.hypot(*coast.T)) < 30e3
    labels = {e.get_text(): e.get_position()[0] for e in axes.get_xticklabels()}
    assert labels["60°W"] == pytest.approx(-2e6 * np.tan(np.deg2rad(15)), rel=0.01)


def test_a_region_across_the_dateline_gets_a_projection_about_its_middle():
    lon, lat = np.meshgrid(np.arange(170.0, 191), np.arange(-50.0, -34))
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), (lon + 180) % 360 - 180)}
    axes = drawn(xr.Dataset({"t": (("j", "i"), 0 * lat)}, coords), (-42, 180))
    assert axes.collections[0].get_offsets()[0, 0] == pytest.approx(0, abs=1)
    assert "180°" in [each.get_text() for each in axes.get_xticklabels()]


def test_profiles_hold_each_levels_increment_and_misfit():
    prior = problems.background(depth=[0, 50, 200])
    table = problems.observations(prior, 12).assign(depth=[0, 50, 200] * 4)
    change = (oracle.analyze(prior, table, "etkf") - prior)["temperature"].mean("member")
    misfit = table["value"] - oracle.observe(prior, table).mean(axis=1)
    field, observed = Figure().subplots(2)
    with opened(prior.xda.assimilate(table, "etkf")) as result:
        profiles.draw_levels(field, result, "temperature")
        profiles.draw_misfits_by_level(observed, result, "temperature", "depth", None)
    np.testing.assert_allclose(field.lines[2].get_xdata(), (change**2).mean(["lat", "lon"]) ** 0.5)
    expected = (misfit**2).groupby(table["depth"]).mean() ** 0.5
    np.testing.assert_allclose(observed.lines[0].get_xydata(), np.c_[expected, [0, 50, 200]])
    assert field.yaxis_inverted() and observed.yaxis_inverted()


def test_the_whole_earth_runs_from_west_to_east():
    coords = {"lat": np.arange(-80.0, 81, 20), "lon": np.arange(0.0, 360, 20)}
    axes = drawn(xr.Dataset({"t": (("lat", "lon"), np.zeros((9, 18)))}, coords), (0, 0))
    labels = [each.get_text() for each in axes.get_xticklabels()]
    assert (labels[0], labels[-1]) == ("−180", "180")
