"""An operator keeps land masked, and its observations have a place in the vertical."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

MEMBERS = xr.DataArray([-1.0, 0, 1], dims="member")


@pytest.fixture
def sea():
    """Land at x = 0, then two wet levels, then three."""
    grid = xr.Dataset(coords={"depth": [5.0, 15, 25], "x": [0.0, 1, 2]})
    wet = grid.depth < xr.DataArray([0, 20, 30], dims="x")
    return grid.assign(heat=(10 + MEMBERS).where(wet), air=100 + MEMBERS + 0 * grid.x)


class Total(xda.Operator):
    def apply(self, state, obs):
        return state["heat"].sum("depth")


def observed(background, operator):
    obs = pd.DataFrame({"x": [0.0, 0.5, 2], "reading": 0.0})
    return background.xda.observe(obs, operators={"reading": operator}).isel(member=1).values


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        (lambda ds: ds.heat.sum("depth"), [np.nan, 20, 30]),
        (lambda ds: ds.heat.sum("depth") + ds.air, [np.nan, 120, 130]),
        (lambda ds: 1.0 * (ds.heat.isel(depth=0) > 5), [np.nan, 1, 1]),
        (lambda ds: ds.heat.isel(depth=0).fillna(ds.air), [100, 55, 10]),
        (lambda ds: ds.air + 0, [100, 100, 100]),
        (Total(), [np.nan, 20, 30]),
    ],
)
def test_land_is_masked_unless_the_operator_fills_it(sea, operator, expected, lazy):
    np.testing.assert_allclose(observed(sea.chunk(x=1) if lazy else sea, operator), expected)


def test_what_a_mask_hides_does_not_enter_a_mean(sea):
    masked = sea[["heat"]].fillna(0).xda.assign_roles(mask=sea.heat.notnull().all("member"))
    np.testing.assert_allclose(observed(masked, lambda ds: ds.heat.mean("depth")), [np.nan, 10, 10])


class Air(xda.Operator):
    variables = ("air",)

    def apply(self, state, obs):
        return state["air"] - 90


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize(
    ("operator", "columns", "expected"),
    [
        (lambda ds: ds.air - 90, {}, [1, 0, 0]),
        (Air(), {}, [1, 0, 0]),
        (lambda ds: ds.air - 90, {"depth": 25.0}, [0, 0, 1]),
        (lambda ds: ds.heat.sel(depth=15), {}, [0, 1, 0]),
        (lambda ds: ds.heat.mean("depth"), {}, [1, 1, 1]),
    ],
)
def test_a_derived_quantity_lies_where_its_inputs_do(sea, operator, columns, expected, in_time):
    obs = pd.DataFrame({"x": [2.0], "reading": 12.0, "time": 1.0} | columns)
    options = {"radius": 0.5, "vertical_radius": 5, "obs_error": 1, "inflation": 1.0}
    options["operators"] = {"reading": operator}
    if in_time:
        run = xda.cycle(lambda state, *_: state, sea.assign_coords(time=0.0), obs, **options)
        analysis = run["analysis"].to_dataset().isel(time=-1)
    else:
        analysis = sea.xda.analyze(obs, "letkf", **options)
    np.testing.assert_allclose(analysis.heat.sel(x=2).mean("member") - 10, expected, atol=1e-9)
