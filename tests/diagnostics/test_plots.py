"""What is drawn lies where it belongs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import problems
from xda import diagnostics

OI = {"method": "oi", "length_scale": 200, "background_error": 1.0, "correlation": "gaussian"}


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr("xda.diagnostics.view._PIXELS", 120)


def pacific(kind):
    """Zeros around 50° N on the dateline."""
    lat, lon = np.arange(40, 60.1, 0.5), (np.arange(165, 195.1, 0.5) + 180) % 360 - 180
    north, east = np.meshgrid(lat, lon, indexing="ij")
    if kind == "regular":
        return xr.Dataset({"t": (("lat", "lon"), 0 * north)}, {"lat": lat, "lon": lon})
    if kind == "projected":
        mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area"}
        mapping |= {"latitude_of_projection_origin": 50, "longitude_of_projection_origin": 180}
        coords = {axis: (axis, np.linspace(-1e6, 1e6, 51), {"units": "m"}) for axis in "xy"}
        field = ("y", "x"), np.zeros((51, 51)), {"grid_mapping": "crs"}
        return xr.Dataset({"t": field}, coords | {"crs": ((), 0, mapping)})
    north = north + np.linspace(-2, 2, len(lon))
    dims, shape = (("j", "i"), north.shape) if kind == "curvilinear" else ("cell", -1)
    coords = {"lat": (dims, north.reshape(shape)), "lon": (dims, east.reshape(shape))}
    return xr.Dataset({"t": (dims, 0 * north.reshape(shape))}, coords)


def peak(axes):
    """The middle of the pixels with the largest value."""
    image = axes.images[0]
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = (np.argwhere(values == values.max()).mean(axis=0) + 0.5) / values.shape
    return left + column * (right - left), bottom + row * (top - bottom)


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "unstructured", "projected"])
def test_the_increment_lies_under_its_observation_across_the_dateline(kind):
    table = pd.DataFrame({"lat": [53.0], "lon": -177.0, "t": 2.0, "t_error": 1.0})
    prior = pacific(kind)
    prior["t"].attrs["units"] = "K"
    figure = diagnostics.plot_maps(prior.xda.assimilate(table, **OI), zoom=False)
    _, increment, reduction = figure.axes[:3]
    x, y = increment.collections[0].get_offsets()[0]
    assert (x % 360, y) == (183, 53)
    assert peak(increment) == pytest.approx((x, y), abs=0.5)
    assert np.ptp(increment.get_xlim()) < 45
    assert increment.images[0].get_array().max() == pytest.approx(1, abs=0.02)
    assert sum(increment.images[0].get_clim()) == 0
    assert reduction.images[0].get_array().max() == pytest.approx(100 * (1 - 0.5**0.5), abs=1)
    assert np.abs(figure.axes[0].images[0].get_array()).max() < 1e-12
    labels = [each for axes in figure.axes for each in (axes.get_xlabel(), axes.get_ylabel())]
    assert {label[-3:] for label in labels if label} == {"(°)", "(K)", "(%)"}


def test_a_global_grid_is_zoomed_to_what_changed():
    prior = problems.background({"lat": np.arange(-90, 91, 3), "lon": np.arange(0, 360, 3)}, None)
    table = pd.DataFrame({"lat": [0.0], "lon": 180.0, "temperature": 20.0})
    result = prior.xda.assimilate(table, obs_error=1, **OI)
    assert np.ptp(diagnostics.plot_maps(result).axes[0].get_xlim()) < 60
    assert diagnostics.plot_maps(result, zoom=False).axes[0].get_xlim() == (-180, 180)


def test_each_level_and_time_shows_its_own_observations():
    times = pd.date_range("2020-01-01", periods=2)
    prior = problems.background(members=None, depth=[0.0, 50, 100]).expand_dims(time=times)
    table = problems.observations(prior.isel(time=0), 6)
    table = table.assign(depth=[0, 90, 95, 99, 10, 100], time=times[[0, 1, 1, 1, 1, 0]])
    result = prior.chunk(lat=5).xda.assimilate(table, **OI)
    for choice, rows, title in [
        ({}, [1, 2, 3], "temperature, 2020-01-02 00:00, depth 100 m"),
        ({"level": 0, "time": -1}, [4], "temperature, 2020-01-02 00:00, depth 0 m"),
    ]:
        figure = diagnostics.plot_maps(result, **choice)
        assert figure.get_suptitle() == title
        marks = figure.axes[0].collections[0].get_offsets()
        np.testing.assert_allclose(marks, table.loc[rows, ["lon", "lat"]])
    with pytest.raises(xda.XdaError, match="index from 0 to 2"):
        diagnostics.plot_maps(result, level=100)


def test_a_layer_of_a_box():
    prior = problems.background({"x": np.arange(8.0), "y": np.arange(6.0)}, None)
    prior = (0 * prior).expand_dims(z=[0.0, 1, 2])
    table = pd.DataFrame({"x": [5.0], "y": 2.0, "z": 1.0, "temperature": 2.0})
    result = prior.xda.assimilate(table, obs_error=1, **OI | {"length_scale": 1})
    axes = diagnostics.plot_maps(result).axes[1]
    assert peak(axes) == pytest.approx((5, 2), abs=0.1)
    assert axes.images[0].get_array().max() == pytest.approx(1)


def test_the_response_on_a_line_is_a_column_of_the_gain():
    prior = problems.background(problems.LINE)
    figure = diagnostics.plot_response(prior, {"x": 7}, "etkf", innovation=2, obs_error=0.5)
    b = np.cov(prior["temperature"].values.T)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), 2 * b[7] / (b[7, 7] + 0.25))
    with pytest.raises(xda.XdaError, match="another place"):
        diagnostics.plot_response(prior, {"x": 99}, "etkf")


def test_names_are_not_read_as_mathematics():
    name = r"$\broken{$"
    prior = problems.background(variables=[name])
    prior[name].attrs["units"] = name
    result = prior.xda.assimilate(problems.observations(prior, 70, name), method="etkf")
    for figure in diagnostics.plot_maps(result), diagnostics.plot_fit(result):
        figure.draw_without_rendering()
        assert figure.get_suptitle() == name
    assert sum(bar.get_height() for bar in figure.axes[1].patches) == 70
