"""Directions wrap: turning the whole problem turns its answer."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda

ATTRS = {"standard_name": "sea_surface_wave_from_direction", "units": "degree"}
EVEN = {"length_scale": 0.1, "background_error": 10.0}


def directions(mean, spread=None):
    values = xr.DataArray([mean, mean], {"x": [0.0, 1]})
    values = values if spread is None else values + spread * xr.DataArray([-1, 0, 1], dims="member")
    return (values % 360).assign_attrs(ATTRS).to_dataset(name="d")


def report(value, **columns):
    return pd.DataFrame([{"x": 0.0, "d": value % 360, "error": 10.0} | columns])


def assert_points(got, expected):
    assert ((got >= 0) & (got <= 360)).all()
    np.testing.assert_allclose((got - expected + 180) % 360 - 180, 0, atol=1e-4)


@pytest.mark.parametrize("lazy", [False, True])
@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sampled_from([355.3, 0.0, 3.7, 180.0]), st.floats(-30, 30))
def test_the_analysis_goes_halfway_the_short_way_round(lazy, mean, step):
    single, members = (
        each.chunk(1) if lazy else each for each in (directions(mean), directions(mean, 10))
    )
    assert_points(
        single.xda.analyze(report(mean + step), "oi", **EVEN).d.values[0], mean + step / 2
    )
    got = members.xda.analyze(report(mean + step), "letkf", radius=0.5).d.values
    assert_points(got[0], mean + step / 2 + np.sqrt(50) * np.arange(-1, 2))
    np.testing.assert_array_equal(got[1], members.d[1])


def test_h_interpolates_the_short_way_and_innovations_are_small():
    background = directions(0.0).copy(data={"d": [340.0, 10]})
    assert background.xda.observe(report(5, x=0.5)).item() == pytest.approx(355)
    fit = background.xda.assimilate(report(5, x=0.5), "oi", **EVEN)["observations"]
    assert (fit["value"] - fit["background"]).item() == pytest.approx(10)


def test_radians_and_negative_directions_keep_their_convention():
    background = xr.Dataset({"wdir": ("x", [-0.1, -0.1], {"units": "radian"})}, {"x": [0.0, 1]})
    obs = pd.DataFrame([{"x": 0.0, "wdir": 2 * np.pi - 0.3, "error": 10.0}])
    assert background.xda.analyze(obs, "oi", **EVEN).wdir[0].item() == pytest.approx(-0.2)


@pytest.mark.parametrize(
    ("method", "options"),
    [("oi", EVEN), ("ekf", {"background_error": 10.0}), ("etkf", {}), ("enks", {}), ("ienks", {})],
)
def test_in_time(method, options):
    initial = directions(356.0, None if options else 10).assign_coords(time=0.0)
    obs = pd.concat([report(8, time=1.0), report(350, time=2.0)])
    run = (xda.smooth if method == "enks" else xda.cycle)(
        lambda s, *_: s.assign(d=s.d % 360), initial, obs, method, **options or {"inflation": 1.0}
    )
    last = run["analysis"]["d"].isel(time=-1, x=0)
    assert_points(last.values if options else last.values[1], 356 if method == "oi" else 358)
